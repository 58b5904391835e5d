# @package _global_
# The method of Huh (2026), at a size for two cores. Add budget=paper for the paper's own sizes.
recipe:
  policy:
    network: feasible
    width: 32
    depth: 3
    anchor_steps: 200
    anchor_learning_rate: 2.0e-2
    steps: 50
    paths: 256
    learning_rate: 1.0e-4
    select_every: 200
  dual:
    network: distortion
    width: 32
    depth: 3
    anchor_steps: 200
    anchor_learning_rate: 2.0e-2
    steps: 50
    paths: 256
    learning_rate: 1.0e-4
    select_every: 200
  selection_paths: 8192
  dates: null

verify:
  sampling: plain
  calibration: plain
  narrow: false
  bounds: normal
  radius: hybrid
  faces: paired
  calibration_paths: 16384
  state_paths: 4096
  state_calibration_paths: 2048
