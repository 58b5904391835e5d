# @package _global_
# Far fewer paths than a real certificate has, which makes the asymptotic bounds' task harder.
study:
  replications: 45
  paths: 512
  calibration_paths: 64
  state_paths: 256
  training_steps: 320
  cases:
    - retiree-trained
    - retiree-untrained
    - retiree-poor
    - worker-trained
    - worker-untrained
    - worker-poor
    - saver-trained
    - saver-untrained
    - saver-poor
