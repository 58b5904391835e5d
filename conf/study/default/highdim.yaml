# @package _global_
study: {assets: [5, 20, 50], markets: 5, reference_paths: 16384}
recipe:
  # A head that cannot reach a face leaks value at first order, which no radius can tell from distance.
  policy: {network: projected, width: 16, depth: 1, anchor_steps: 0, steps: 120, paths: 256, learning_rate: 1.0e-2, select_every: 120}
  selection_paths: 1024
verify:
  paths: 32768
  # With the exact dual, the controlled calibration is the analytical one.
  calibration: controlled
  calibration_paths: 256
  radius: conditional
  states: 0
