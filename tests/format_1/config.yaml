seed: 0
trainer: {accelerator: auto, devices: 1, num_nodes: 1}
recipe:
  dual: {network: hedge, width: 6, depth: 2, anchor_steps: 0, anchor_learning_rate: 0.02,
    steps: 40, paths: 256, learning_rate: 0.02, select_every: 40}
  policy: {network: hedge, width: 128, depth: 3, anchor_steps: 0, anchor_learning_rate: 0.02,
    steps: 4, paths: 256, learning_rate: 0.0002, select_every: 20}
  selection_paths: 2048
verify:
  seed: null
  confidence: 0.95
  paths: 2048
  calibration_paths: 2048
  states: 3
  state_paths: 1024
  state_calibration_paths: 128
  sampling: shifted
  calibration: controlled
  narrow: true
  bounds: guarded
  radius: conditional
  faces: compensated
  relaxations: [0.01, 0.02, 0.04, 0.08, 0.16]
  variance_bounds: {residual: null, policy_gap: null, dual_moment: null, companion_value: null,
    weight: null, state_residual: null, state_dual_moment: null, state_companion_value: null,
    face: null}
tolerance: {radius: null, loss_bp: null}
wandb: {mode: 'off', project: samegrid, entity: null, group: format_1-cdc367eb, timeout: 30.0}
