horizon: 1.0
steps: 4
risk_aversion: 4.0
initial_wealth: 100.0
market:
  rate: 0.02
  assets: [equity, credit]
  premium: [0.05, 0.02]
  volatility: [0.16, 0.07]
  correlation:
  - [1.0, 0.3]
  - [0.3, 1.0]
  predictors:
  - name: yield
    mean: -3.8
    start: -4.0
    mean_reversion: 0.1
    volatility: 0.15
    correlation: [-0.7, -0.3]
    slope: [0.06, 0.01]
  - name: spread
    mean: 0.0
    start: 0.0
    mean_reversion: 1.0
    volatility: 0.3
    correlation: [-0.2, -0.5]
    slope: [0.0, 0.02]
    saturation: 0.5
  predictor_correlation:
  - [1.0, 0.0]
  - [0.0, 1.0]
constraints:
  min_weight: {equity: 0.0, credit: 0.0}
  max_weight: {credit: 0.4}
  max_total: 1.0
  linear:
    duration:
      weights: {credit: 6.0}
      min: 0.5
      max: 2.0
