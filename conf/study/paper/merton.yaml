# @package _global_
study: {reference_paths: 2097152, replications: 20, replication_paths: [4096, 16384, 65536, 262144]}
recipe:
  policy: {anchor_steps: 0, steps: 2500, learning_rate: 1.0e-3, select_every: 250}
verify:
  # With the exact dual, the controlled calibration is the analytical one.
  calibration: controlled
  calibration_paths: 256
  radius: conditional
  states: 0
