# The types and the other defaults are in upde/cli/schema.py.
defaults:
  - train_schema
  - common
  - W: mlp
  - V: auto
  - diffusion: mlp
  - growth: mlp
  - mobility: linear
  - equation: aggregation
  - W@truth.W: zero
  - V@truth.V: zero
  - method: auto
  - optimizer: lm
  - cluster: none
  - _self_
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
