horizon: 5.0
steps: 4
risk_aversion: 5.0
initial_wealth: 1.0
market:
  rate: 0.039784
  assets: [stocks]
  premium: [0.060756]
  volatility: [0.147419]
  correlation:
  - [1.0]
  predictors:
  - name: log_dividend_yield
    mean: -3.794856
    start: -4.049558
    mean_reversion: 0.079038
    volatility: 0.149276
    correlation: [-0.988997]
    slope: [0.062322]
  predictor_correlation:
  - [1.0]
constraints:
  min_weight: {stocks: 0.0}
  max_weight: {stocks: 1.0}
