horizon: 0.5
steps: 2
risk_aversion: 5.0
initial_wealth: 1.0
market:
  rate: 0.0398
  assets: [stocks]
  predictors: []
  predictor_correlation: []
  regimes:
    calm:
      premium: [0.1356]
      volatility: [0.1039]
      correlation:
      - [1.0]
    turbulent:
      premium: [-0.0414]
      volatility: [0.2007]
      correlation:
      - [1.0]
  regime_order: [calm, turbulent]
  transitions:
    calm: {turbulent: 0.7298}
    turbulent: {calm: 1.3363}
  start: {calm: 0.1428, turbulent: 0.8572}
constraints:
  min_weight: {stocks: 0.0}
  max_total: 1.0
