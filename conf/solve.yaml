# The types and the other defaults are in upde/cli/schema.py.
defaults:
  - solve_schema
  - common
  - W: mm
  - V: zero
  - diffusion: constant
  - growth: zero
  - mobility: linear
  - equation: aggregation
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

kappa: 8
D: 1
