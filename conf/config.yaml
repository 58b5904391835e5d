# `settings` is every key with its default, taken from the dataclass samegrid_workflows.setup.config.Config.
# Each can be overridden on the command line; docs/commands.md explains them.
defaults:
  - settings
  - recipe: default
  - budget: default
  - _self_
