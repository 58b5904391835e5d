horizon: 0.5
steps: 2
risk_aversion: 3.0
initial_wealth: 1.0
market:
  rate: 0.02
  assets: [stock]
  premium: [0.025]
  volatility: [0.2]
  correlation:
  - [1.0]
  predictors:
  - name: signal
    mean: 0.0
    start: 0.0
    mean_reversion: 1.5
    volatility: 0.35
    correlation: [-0.35]
    slope: [0.1]
    saturation: 0.3
  predictor_correlation:
  - [1.0]
constraints:
  min_weight: {stock: 0.0}
  max_weight: {stock: 1.0}
costs:
  buy: [0.005]
  sell: [0.001]
  liquidate: false
