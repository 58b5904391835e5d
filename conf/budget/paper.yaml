# @package _global_
# The sizes of the two-asset study in Huh (2026). They need a GPU, or hours.
recipe:
  policy: {width: 128, depth: 3, anchor_learning_rate: 5.0e-3, steps: 4000, paths: 8192, select_every: 500}
  dual: {width: 128, depth: 3, anchor_learning_rate: 5.0e-3, steps: 2500, paths: 8192, select_every: 500}
  selection_paths: 65536

verify:
  paths: 262144
  calibration_paths: 262144
  states: 96
  state_paths: 32768
  state_calibration_paths: 8192
