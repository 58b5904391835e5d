# @package _global_
# The cases of Brown and Smith (2011): nine of one year, and their hardest of four.
study:
  months: 12
  risk_aversions: [1.5, 3.0, 8.0]
  costs: [0.005, 0.01, 0.02]
  long_months: 48
  long_risk_aversion: 1.5
  long_cost: 0.02
