import pytest
import torch
from torch import nn

import upde

GRID = upde.Torus(16)


def table(module):
    return upde.AggregationDiffusion(GRID, V=upde.Potential(module)).tabulate()["V"]


class Waves(nn.Module):
    def __init__(self):
        super().__init__()
        self.waves, self.mix = torch.tensor([[2.0, 4.0]]), nn.Linear(2, 1)

    def forward(self, x):
        return self.mix(torch.cos(x @ self.waves))


@pytest.mark.parametrize("layer", [nn.Dropout(0.5), nn.BatchNorm1d(8)])
def test_a_module_is_one_function_and_keeps_its_mode_and_buffers(layer):
    module = nn.Sequential(nn.Linear(1, 8), layer, nn.Linear(8, 1)).double()
    before = {name: buffer.clone() for name, buffer in module.named_buffers()}
    found = table(module)
    assert all(item.training for item in module.modules())
    assert all(torch.equal(buffer, before[name]) for name, buffer in module.named_buffers())
    expected = module.eval()(GRID.nodes)[:, 0]
    torch.testing.assert_close(found, expected - expected.mean())


def test_lazy_layers_and_float32_constants_work():
    state = torch.get_rng_state()
    assert table(nn.Sequential(nn.LazyLinear(8), nn.Tanh(), nn.LazyLinear(1))).std() > 0
    assert torch.equal(state, torch.get_rng_state())
    assert table(Waves()).dtype == torch.float64


def test_a_module_that_cannot_be_learned_is_refused_with_its_cause():
    with pytest.raises(upde.InputError, match="scripted"):
        table(torch.jit.script(nn.Linear(1, 1)))
    with pytest.raises(upde.InputError, match=r"shape \(n, 1\).*cannot be multiplied"):
        table(nn.Linear(3, 1))
    with pytest.raises(upde.InputError, match="to n values"):
        upde.AggregationDiffusion(GRID, W=upde.Kernel(nn.Linear(1, 2)))
