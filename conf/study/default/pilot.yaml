# @package _global_
study: {assets: [20, 50], reference_paths: 4096}
verify: {states: 32, state_paths: 2048}
