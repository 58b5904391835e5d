# @package _global_
study: {reference_paths: 65536, replications: 10, replication_paths: [1024, 4096, 16384]}
recipe:
  policy: {anchor_steps: 0, steps: 400, paths: 1024, learning_rate: 3.0e-3, select_every: 50}
verify:
  paths: 65536
  # With the exact dual, the controlled calibration is the analytical one.
  calibration: controlled
  calibration_paths: 256
  radius: conditional
  states: 0
