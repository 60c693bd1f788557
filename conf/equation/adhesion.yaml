# Two types of cell that sort by how they adhere at a distance. A kernel attracts where it is low.
# The data need the columns A and B, on a ring or between walls.
rates:
  A: div(D * grad(A) + A * grad(conv(W_AA, A) + conv(W_AB, B)))
  B: div(D * grad(B) + B * grad(conv(W_BB, B) + conv(W_AB, A)))
learn:
  D: {positive: true}
  W_AA: {}
  W_AB: {}
  W_BB: {}
