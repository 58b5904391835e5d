# Every key can be overridden on the command line; docs/commands.md explains them.
defaults:
  - _self_
  - recipe: default
  - budget: default

seed: 0

trainer:
  accelerator: auto
  devices: 1
  num_nodes: 1

verify:
  seed: null
  confidence: 0.95
  paths: 32768
  calibration_paths: 2048
  states: 96
  state_paths: 1024
  state_calibration_paths: 128
  sampling: shifted
  calibration: controlled
  narrow: true
  bounds: guarded
  radius: conditional
  faces: compensated
  relaxations: [0.01, 0.02, 0.04, 0.08, 0.16]
  variance_bounds:
    residual: null
    policy_gap: null
    dual_moment: null
    companion_value: null
    weight: null
    state_residual: null
    state_dual_moment: null
    state_companion_value: null
    face: null

tolerance:
  radius: null
  loss_bp: null

wandb:
  mode: offline
  project: samegrid
  entity: null
  group: null
  timeout: 30.0
