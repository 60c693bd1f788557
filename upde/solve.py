"""Find a model's steady states and their stability, follow its branches, and evolve it in time.

  python -m upde.solve W=mm W.n=3 W.d=1 kappa=8 branches.max=12
  python -m upde.solve run=outputs/my_fit

  W                zero | mm (default; n, d) | tri (w) | tophat (w) | exp | mixed (cut) | cosine
                   | gaussian (w) | morse (a, r, c) | table (path)
  V                zero (default) | plateau (a, n) | sink (w) | wave (n, d) | mount (m, n) | table (path)
  kappa, D         numbers; 8 and 1 by default
  equation         aggregation (default) | population, which has no W by default, and also takes
  diffusion        constant (default; value) | power (value, m)
  growth           zero (default) | logistic (rate, capacity)
  mobility         linear (default) | saturating (capacity)
                   or one in text, as for upde.train; equation.known.NAME gives an unknown its value
  run              take the model from a fit's folder, and match its states with the data
  condition        with run: whose model to take
  forecast.until   with run: forecast its series, or evolve.initial, to this time on the data's clock
  plugin           your own equation, as file.py:Name, with options.<argument>=...
  branches.max     follow the branches from kappa = 0 to this value (branches.parameter: another scalar)
  evolve.time      evolve for this long (evolve.initial: a file to start from; evolve.snapshots)
  grid.points, grid.period or grid.extent, grid.boundary (periodic | walls), grid.geometry, grid.dims
  seed, device, out, report.figures (png | pdf | svg)

--cfg job prints every key with its value. docs/configuration.md explains them all.
"""

import sys

from upde.cli.app import run
from upde.cli.schema import SolveConfig

if __name__ == "__main__":
    sys.exit(run("solve", SolveConfig, "upde.cli.solving", __doc__))
