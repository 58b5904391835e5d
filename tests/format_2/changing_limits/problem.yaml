horizon: 1.0
steps: 2
risk_aversion: 3.0
initial_wealth: 1.0
market:
  rate: 0.03
  assets: [a1, a2, a3, a4, a5]
  premium: [0.012, 0.006, 0.026, -0.004, 0.031]
  volatility: [0.16, 0.18, 0.2, 0.22, 0.24]
  correlation:
  - [1.0, 0.3, 0.25, 0.15, 0.2]
  - [0.3, 1.0, 0.35, 0.2, 0.25]
  - [0.25, 0.35, 1.0, 0.3, 0.15]
  - [0.15, 0.2, 0.3, 1.0, 0.25]
  - [0.2, 0.25, 0.15, 0.25, 1.0]
  predictors: []
  predictor_correlation: []
constraints:
  min_weight: {a1: 0.0, a2: 0.0, a3: 0.0, a4: 0.0, a5: 0.0}
  max_total: 1.0
  changes:
    '0.5':
      max_weight: {a1: 0.1, a2: 0.1, a3: 0.1, a4: 0.1, a5: 0.1}
