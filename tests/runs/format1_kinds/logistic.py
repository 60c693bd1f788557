import upde


class Logistic(upde.Model):
    positive = True

    def __init__(self, grid, D=0.5):
        super().__init__(grid, r=upde.Field(upde.Fourier(6)), D=D)

    def rhs(self, u, tables):
        return self.field(tables["D"]) * self.grid.laplacian(u) + (tables["r"] - u) * u
