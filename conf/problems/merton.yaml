# Five synthetic assets with constant premia and no short sales; the optimum leaves two out.
horizon: 1.0
steps: 20
risk_aversion: 3.0
market:
  rate: 0.03
  assets: [a1, a2, a3, a4, a5]
  premium: [0.012, 0.006, 0.026, -0.004, 0.031]
  volatility: [0.16, 0.18, 0.20, 0.22, 0.24]
  correlation:
  - [1.0, 0.30, 0.25, 0.15, 0.20]
  - [0.30, 1.0, 0.35, 0.20, 0.25]
  - [0.25, 0.35, 1.0, 0.30, 0.15]
  - [0.15, 0.20, 0.30, 1.0, 0.25]
  - [0.20, 0.25, 0.15, 0.25, 1.0]
constraints:
  min_weight: 0.0
