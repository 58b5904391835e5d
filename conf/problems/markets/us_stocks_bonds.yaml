# The S&P 500 and long Treasury bonds in real terms, with a moving rate, from Goyal and Welch's monthly data:
# samegrid fit --columns CRSP_SPvw,ltr --rate tbl --inflation infl --moving-rate --from 1952-01
horizon: 10.0
steps: 40
risk_aversion: 5.0
market:
  rate: 0.0061758
  assets: [stocks, bonds]
  premium: [0.075276, 0.020167]
  volatility: [0.147244, 0.096411]
  correlation:
  - [1.0, 0.084597]
  - [0.084597, 1.0]
  predictors:
  - name: short_rate
    mean: 0.0063136
    start: -0.028027
    mean_reversion: 0.322953
    volatility: 0.017275
    correlation: [-0.05387, -0.108973]
    slope: [0.0, 0.0]
    rate_slope: 0.825039
constraints: {min_weight: 0.0, max_total: 1.0}
estimation:
  years: 70.916667
  source: Goyal and Welch, monthly data
  sample: 1952-01 to 2022-11
  predictors: [short_rate]
  predictor_means: [0.0057421]
  predictor_covariance:
  - [0.00049059]
  slopes:
    short_rate:
      assets: []
  failed_tests:
  - >-
    fat tails in bonds (excess kurtosis 2.3; +4.9 standard deviations in 2008-11), stocks (excess
    kurtosis 2.2; -6.0 standard deviations in 1987-10), which the Gaussian model lacks. --resample,
    without predictors, keeps them.
  - >-
    clustered volatility in bonds (the move after a large one is 1.5 times the usual), stocks (the
    move after a large one is 1.2 times the usual), where the model's is constant. --regimes 2 lets
    it change.
  # These tell the estimates from figures that you change.
  checksums:
    0f6beca 142ead6 4c09f64 4da79e6 57407ea 58238f5 65ef8fc 72eada7 82740b9 82da27e 8d1e170 b43a456
    badb277 bb3a199 bb78125 bc5e322 d536d04 d665df0 eeb42d2 f4b5912
