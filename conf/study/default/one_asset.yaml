# @package _global_
study:
  seeds: 10
  default_seeds: 2  # how many of them the default method runs too
  reference_paths: 4096
  tolerances: [0.05, 0.075, 0.1]
  relaxations: [0.005, 0.01, 0.02, 0.04, 0.08, 0.12, 0.16]
  other_relaxations: [0.005, 0.01, 0.02, 0.04, 0.08]
  restart_states: [24, 96]
  restart_paths: [256, 1024]
# The paired face test resolves nothing on few paths, so the budget goes to few states.
verify: {states: 24, state_paths: 16384, state_calibration_paths: 4096}
