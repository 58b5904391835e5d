# @package _global_
# Far fewer paths than a real certificate has, which makes the asymptotic bounds' task harder.
study:
  replications: 400
  paths: 1024
  calibration_paths: 128
  cases:
    - one_asset-trained
    - one_asset-untrained
    - one_asset-myopic
    - one_asset-band
    - capped-trained
    - capped-never
    - two_assets-trained
    - two_assets-always
