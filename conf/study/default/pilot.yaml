# @package _global_
study: {assets: [20, 50], reference_paths: 4096}
verify: {states: 64}
