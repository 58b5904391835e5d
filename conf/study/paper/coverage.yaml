# @package _global_
study:
  replications: 1000
  paths: 262144
  calibration_paths: 16384
  states: 96
  plain_paths: 262144
  long_run_paths: 16777216
  rules: 200 # on each market
  rule_paths: 262144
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
    - mostly_cash-good
    - us_stocks-plain
    - rules-cautious
    - rules-unlimited
    - rules-three_assets
    - rules-quick_signal
    - rules-slow_signal
    - rules-mostly_cash
