# @package _global_
# The method of Huh (2026), at a size for two cores. Add budget=paper for the paper's own sizes.
recipe:
  policy:
    network: feasible
    width: 32
    depth: 3
    anchor_steps: 150
    steps: 60
    paths: 512
    learning_rate: 5.0e-3
    select_every: 30
  dual:
    network: distortion
    width: 32
    depth: 3
    anchor_steps: 150
    steps: 60
    paths: 512
    learning_rate: 5.0e-3
    select_every: 30
  selection_paths: 4096

verify:
  sampling: plain
  calibration: plain
  narrow: false
  bounds: normal
  radius: hybrid
  faces: paired
  calibration_paths: 16384
  state_paths: 2048
  state_calibration_paths: 2048
