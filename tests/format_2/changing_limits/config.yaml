seed: 0
recipe:
  dual: {network: hedge, width: 8, depth: 2, anchor_steps: 0, anchor_learning_rate: 0.02,
    steps: 40, paths: 32, learning_rate: 0.02, select_every: 40, optimiser: null}
  policy: {network: hedge, width: 128, depth: 3, anchor_steps: 0, anchor_learning_rate: 0.02,
    steps: 0, paths: 256, learning_rate: 0.0002, select_every: 20, optimiser: null}
  selection_paths: 64
  dates: null
verify: {paths: 512, calibration_paths: 64, states: 2, state_paths: 256, state_calibration_paths: 64,
  baseline_paths: 0}
