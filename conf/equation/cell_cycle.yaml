# Cells that spread and divide, seen in two colours of their cycle. Crowding slows both steps of the cycle.
# The data need the columns G1 and SG2M. For a round tissue, add grid.geometry=disc.
rates:
  G1: D * laplace(G1) - starts + 2 * divisions
  SG2M: D * laplace(SG2M) + starts - divisions
let:
  crowding: G1 + SG2M
  starts: start_rate(crowding) * G1
  divisions: division_rate(crowding) * SG2M
learn:
  D: {positive: true}
  start_rate: {positive: true}
  division_rate: {positive: true}
