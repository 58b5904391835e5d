# A W&B sweep: `wandb sweep conf/sweep.yaml`, then `wandb agent SWEEP_ID` on each machine.
project: samegrid
method: bayes
metric:
  name: residual/upper
  goal: minimize
# The agent takes `python` from the path. This puts the active environment, or else .venv, first.
command:
  - /bin/sh
  - -c
  - PATH="${VIRTUAL_ENV:-.venv}/bin:$PATH" exec "$0" -m samegrid_cli "$@"
  - ${interpreter}
  - run
  - us_industries
  - wandb.mode=online
  - ${args_no_hyphens}
parameters:
  recipe.dual.learning_rate: {distribution: log_uniform_values, min: 0.003, max: 0.05}
  recipe.dual.width: {values: [24, 32, 64]}
  recipe.dual.steps: {values: [160, 320, 640]}
