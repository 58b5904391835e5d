seed: 0
recipe:
  dual: {network: hedge, width: 8, depth: 2, anchor_steps: 0, anchor_learning_rate: 0.02,
    steps: 12, paths: 32, learning_rate: 0.02, select_every: 4}
  policy: {network: hedge, width: 128, depth: 3, anchor_steps: 0, anchor_learning_rate: 0.02,
    steps: 4, paths: 32, learning_rate: 0.0002, select_every: 2}
  selection_paths: 64
