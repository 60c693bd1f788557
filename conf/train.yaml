# The types and the other defaults are in upde/cli/schema.py.
defaults:
  - train_schema
  - common
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

W:
  name: mlp
