# @package _global_
# Far fewer paths than a real certificate has, which makes the asymptotic bounds' task harder.
study:
  replications: 400
  paths: 1024
  calibration_paths: 128
  states: 2
  plain_paths: 4096
  long_run_paths: 65536
  rules: 35 # on each market
  rule_paths: 32768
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
