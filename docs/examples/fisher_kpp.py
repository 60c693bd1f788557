"""Fisher–KPP with an unknown growth rate r(x), or with an unknown reaction f(u).

Run this file to fit both, or name `Logistic` or `Reaction` on the command line, as in
`python -m upde.train plugin=docs/examples/fisher_kpp.py:Logistic data.path=…`.
"""

import numpy as np
from scipy.integrate import solve_ivp

import upde


class Logistic(upde.Model):
    """u_t = D u_xx + (r(x) − harvest − u) u."""

    positive = True

    def __init__(self, grid, r=None, D=0.5, harvest=0.0):
        super().__init__(grid, r=upde.Field(r or upde.MLP()), D=D, harvest=harvest)

    def rhs(self, u, tables):
        growth = tables["r"] - self.field(tables["harvest"]) - u
        return self.field(tables["D"]) * self.grid.laplacian(u) + growth * u


class Reaction(upde.Model):
    """u_t = D u_xx + f(u), with D unknown too."""

    positive = True

    def __init__(self, grid, highest=1.0):
        f = upde.Response(upde.MLP(12), limits=(0, highest))
        super().__init__(grid, f=f, D=upde.Scalar(0.1, learn=True))

    def rhs(self, u, tables):
        return self.field(tables["D"]) * self.grid.laplacian(u) + self.respond("f", u, tables)


def habitat(x):
    """A steady state in closed form, and the growth rate u − D u″/u that it needs with D = 0.5."""
    slope, bend = -0.5 * np.sin(x) + 0.4 * np.cos(2 * x), -0.5 * np.cos(x) - 0.8 * np.sin(2 * x)
    u = np.exp(0.5 * np.cos(x) + 0.2 * np.sin(2 * x))
    return u, u - 0.5 * (bend + slope**2)


def reaction(u):
    return 2 * u * (1 - u)


def invasion(sigma=0.0, seed=0):
    """A long table of a spreading colony with D = 0.05, by SciPy on eight times the points."""
    x, times = np.linspace(0, 2 * np.pi, 512, endpoint=False), np.linspace(0, 3, 10)

    def change(_, u):
        return 0.05 * (np.roll(u, 1) - 2 * u + np.roll(u, -1)) / x[1] ** 2 + reaction(u)

    u = solve_ivp(change, (0, 3), 0.4 * np.exp(-3 - 3 * np.cos(x)), t_eval=times, rtol=1e-8, atol=1e-10).y.T[:, ::8]
    u = u + sigma * np.random.default_rng(seed).standard_normal(u.shape)
    return {"t": np.repeat(times, 64), "x": np.tile(x[::8], len(times)), "u": u.ravel()}


def fit_growth_rate():
    """The fit to one steady state, and its error."""
    x = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    data = upde.read({"x": x, "u": habitat(x)[0]})
    fit = upde.fit(upde.Objective(Logistic(upde.Torus(64, data.period)), data), starts=8)
    true = habitat(fit.functions["r"].x)[1]
    return fit, np.sqrt(np.mean((fit.functions["r"].values - true) ** 2)) / true.std()


def fit_reaction(sigma=0.0):
    """The fit to a time series, and its error over the observed range of u."""
    table = invasion(sigma)
    fit = upde.fit(upde.Objective(Reaction(upde.Torus(64, 2 * np.pi)), table), starts=4)
    f = fit.functions["f"]
    seen = (table["u"].min() <= f.x) & (f.x <= table["u"].max())
    return fit, np.sqrt(np.mean((f.values - reaction(f.x))[seen] ** 2)) / reaction(f.x[seen]).std()


if __name__ == "__main__":
    for fit, error in (fit_growth_rate(), fit_reaction(sigma=0.01)):
        print(f"{fit}\nError: {error:.3%}\n")
