# The types and the other defaults are in upde/cli/schema.py.
defaults:
  - solve_schema
  - common
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

W:
  name: mm
kappa: 8
D: 1
