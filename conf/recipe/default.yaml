# A dual that predicts the hedge, then a policy that starts from that hedge.
dual:
  network: hedge
  width: 32
  depth: 3
  anchor_steps: 0
  anchor_learning_rate: 2.0e-2
  steps: 160
  paths: 256
  learning_rate: 2.0e-2
  select_every: 40
policy:
  network: hedge
  width: 128  # a hedge policy has the dual's size instead
  depth: 3
  anchor_steps: 0
  anchor_learning_rate: 2.0e-2
  steps: 20
  paths: 256
  learning_rate: 2.0e-4
  select_every: 20
selection_paths: 2048
