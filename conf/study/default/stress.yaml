# @package _global_
study:
  histories: 100
  cases: [one_asset, five_assets, twenty_long_only, twenty_shrunk, predictor_shrunk, twenty,
          twenty_3_years, predictor, predictor_30_years, predictor_long_only, ten_slack_cap,
          twenty_slack_cap]
