import pytest
import torch

from upde.assessment.findings.bands import FLOOR, band, strength_interval


@pytest.mark.parametrize("estimate", [7.7, 8.0, 8.3])
def test_an_interval_allows_for_grid_error_around_the_posterior_and_the_estimate(estimate):
    low, high = strength_interval(
        torch.tensor(estimate).double(), torch.linspace(7.9999, 8.0001, 101, dtype=torch.float64)
    )
    assert low < min(estimate, 8) * (1 - 0.9 * FLOOR)
    assert high > max(estimate, 8) * (1 + 0.9 * FLOOR)


@pytest.mark.parametrize("stretch", [0.97, 1.0, 1.03])
def test_a_band_allows_for_grid_error_around_the_posterior_and_the_estimate(stretch):
    centre = torch.linspace(0, 6, 50, dtype=torch.float64).cos()
    estimate, margin = stretch * centre, 0.9 * FLOOR * centre.std()
    low, high = band(
        estimate, centre + 1e-6 * torch.linspace(-1, 1, 101, dtype=torch.float64)[:, None], float(estimate.std())
    )
    assert (low < centre.minimum(estimate) - margin).all()
    assert (high > centre.maximum(estimate) + margin).all()
