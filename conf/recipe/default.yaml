# @package _global_
# A dual that predicts the hedge, then a policy that starts from that hedge.
# Its sizes are the defaults in samegrid/runs/recipe.py.
