# @package _global_
# Far fewer paths than a real certificate has, which makes the asymptotic bounds' task harder.
study:
  replications: 400
  paths: 1024
  calibration_paths: 128
  states: 2
  plain_paths: 4096
  long_run_paths: 65536
  cases:
    - merton-good
    - merton-near
    - merton-poor
    - one_asset-good
    - one_asset-poor
    - one_asset-half_trained
    - us_stocks-good
    - us_stocks-poor
    - us_stocks-half_trained
    - twenty_years-good
    - twenty_years-poor
    - twenty_years-half_trained
    - us_stocks-plain
