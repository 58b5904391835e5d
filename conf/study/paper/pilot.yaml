# @package _global_
study: {assets: [20, 50], reference_paths: 131072}
verify: {states: 64, state_paths: 8192}
