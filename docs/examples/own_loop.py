"""Train a fresh network with torch.optim and a loss of your own, through the steady-state solver."""

import numpy as np
import torch
from torch import nn

import upde


def true_kernel(x):
    return -9 * np.exp(-(x**2)) * np.cos(3 * x) ** 2


def measurements(sigma=0.01, seed=0):
    """Four steady states with noise, and a speck of dust on every tenth point of the first."""
    grid = upde.Torus(64)
    kernel = upde.Kernel(lambda r: grid.tensor(true_kernel(r.numpy())), normalize=False)
    states = upde.steady_states(upde.AggregationDiffusion(grid, W=kernel, kappa=1))
    u = states.grid.resample(states.u[:4], grid).numpy()
    u = u + sigma * np.random.default_rng(seed).standard_normal(u.shape)
    u[0, ::10] += 10 * sigma
    return {"x": grid.x.numpy()} | {f"u{i}": profile for i, profile in enumerate(u)}


def train(steps=100):
    """The live model's kernel before and after the loop, with the offsets and the losses."""
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 1))
    nn.init.normal_(network[0].weight, std=4)  # Steep enough units to draw a kernel with several wells.
    nn.init.normal_(network[0].bias, std=3)
    data = upde.read(measurements())
    objective = upde.Objective(upde.AggregationDiffusion(upde.Torus(64), W=upde.Kernel(network)), data)
    model = objective.model
    observed = torch.tensor(np.stack([profile.y for profile in data.profiles]))

    # Under a fresh network only the uniform state exists, and it gives no gradient.
    states = upde.warm_start(objective)
    before = model.tabulate()["W"].detach().numpy()

    optimizer, losses = torch.optim.Adam(model.parameters(), lr=3e-4), []
    for _ in range(steps):
        states = upde.steady_state(model, states)
        loss = nn.functional.huber_loss(states, observed, delta=0.01)  # It all but ignores the dust.
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())

    after = model.tabulate()["W"].detach().numpy()  # κW: a learned kernel carries its own strength.
    return model.grid.offsets.x.numpy(), before, after, losses


if __name__ == "__main__":
    x, before, after, losses = train()
    errors = [np.std(kernel - true_kernel(x)) / true_kernel(x).std() for kernel in (before, after)]
    print(f"Loss: {losses[0]:.3g} to {losses[-1]:.3g}. Error of κW: {errors[0]:.1%} to {errors[1]:.1%}.")
