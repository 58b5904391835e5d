# As retiree, in the market of us_stocks_bonds (data: Goyal and Welch). Money is real.
horizon: 40.0
steps: 40
risk_aversion: 4.0
initial_wealth: 500000.0
age: 65
market:
  rate: 0.006495
  assets: [stocks, bonds]
  premium: [0.074321, 0.020023]
  volatility: [0.147387, 0.096362]
  correlation:
  - [1.0, 0.085139]
  - [0.085139, 1.0]
  predictors:
  - name: short_rate
    mean: 0.006567
    start: -0.020925
    mean_reversion: 0.328926
    volatility: 0.01728
    correlation: [-0.056052, -0.109241]
    slope: [0.0, 0.0]
    rate_slope: 0.817005
constraints: {min_weight: 0.0, max_total: 1.0}
cash_flows:
  pension: {amount: 20000.0}
spending: {discount: 0.98}
mortality: us_2017_female
estimation:
  years: 71.0
  source: Goyal and Welch, monthly data
  sample: 1952-01 to 2022-12
  predictors: [short_rate]
  predictor_means: [0.0057024]
  predictor_covariance:
  - [0.00049135]
  slopes:
    short_rate:
      assets: []
  failed_tests:
  - >-
    fat tails in bonds (excess kurtosis 2.4; +4.9 standard deviations in 2008-11), stocks (excess
    kurtosis 2.2; -6.0 standard deviations in 1987-10), which the Gaussian model lacks. --resample,
    without predictors, keeps them.
  - >-
    clustered volatility in bonds (the move after a large one is 1.5 times the usual), stocks (the
    move after a large one is 1.2 times the usual), where the model's is constant. --regimes 2 lets
    it change.
  # These tell the estimates from figures that you change.
  checksums:
    08b50d7 2050d9e 2ca98f2 35790de 48da218 4c09f64 5506801 55d1ac6 5c39c98 683dc86 7553ac8 79d9eae
    8447af5 b43a456 b4d9419 d536d04 de9d590 e0194cc e32a34d f4b5912
