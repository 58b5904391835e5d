# @package _global_
study:
  seeds: 10
  default_seeds: 10  # how many of them the default method runs too
  reference_paths: 131072
  tolerances: [0.05, 0.075, 0.1]
  relaxations: [0.005, 0.01, 0.02, 0.04, 0.08, 0.12, 0.16]
  other_relaxations: [0.005, 0.01, 0.02, 0.04, 0.08]
  restart_states: [24, 48, 96, 192]
  restart_paths: [1024, 4096, 16384]
verify:
  state_calibration_paths: 16384
