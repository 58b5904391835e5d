seed: 0
trainer: {accelerator: auto, devices: null, num_nodes: 1}
recipe:
  dual: {network: hedge, width: 32, depth: 3, anchor_steps: 0, anchor_learning_rate: 0.02,
    steps: 20, paths: 32, learning_rate: 0.003, select_every: 150}
  policy: {network: hedge, width: 128, depth: 3, anchor_steps: 0, anchor_learning_rate: 0.02,
    steps: 0, paths: 256, learning_rate: 0.0002, select_every: 20}
  selection_paths: 896
  dates: null
verify:
  seed: null
  confidence: 0.95
  paths: 1024
  calibration_paths: 512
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
  variance_bounds: {residual: null, policy_gap: null, dual_moment: null, companion_value: null,
    weight: null, state_residual: null, state_dual_moment: null, state_companion_value: null,
    face: null}
  baseline_paths: 256
tolerance: {radius: null, loss_bp: null}
wandb: {mode: 'off', project: samegrid, entity: null, group: one_asset_costs-7dc6d265,
  timeout: null}
