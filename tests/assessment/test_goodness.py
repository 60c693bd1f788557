"""What the fit test says of data that a model misses."""

import re

import numpy as np
import pytest

import upde
from experiments.benchmarks import rings
from experiments.benchmarks.rings import Rings


def fit_of(table, kappa="per_condition", W=None, **options):
    data = upde.read(table, column="u", group="well", condition="dose", mass="same", light="even", **options)
    model = upde.AggregationDiffusion(
        upde.Torus(100), W=W or upde.Kernel("gaussian", w="learn"), V=upde.Potential("zero"), kappa=kappa
    )
    return upde.fit(upde.Objective(model, data), starts=2)


def lit_unevenly(sigma):
    table = rings.measure_rings(Rings(sigma=sigma, replicates=2), 101)
    return table | {"u": table["u"] * (1 + 0.1 * np.cos(4 * table["x"]))}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "options", "key"),
    [
        (rings.measure_rings(Rings(sigma=0.01, replicates=1, background=0.05), 102), {"background": 0}, "background"),
        (rings.measure_rings(Rings(sigma=0.01, replicates=1), 102), {"kappa": "learn"}, "kappa=per_condition"),
        (lit_unevenly(0.01), {"W": upde.Kernel(upde.MLP())}, "V=mlp"),
        (rings.measure_rings(Rings(sigma=0.01, replicates=1), 101), {}, "W=mlp"),
    ],
)
def test_a_misfit_is_measured_and_its_key_is_named(table, options, key):
    fit = fit_of(table, **options)
    assert fit.test.p_value < 0.01
    assert "% of how the profiles vary" in fit.test.reason
    assert re.search(f"(try|Fit again with) (data.)?{key}", str(fit))


def test_the_place_of_a_smudge_is_named():
    table = rings.measure_rings(Rings(sigma=0.01, replicates=1), 102)
    table["u"] += 0.2 * (table["well"] == 1) * np.exp(-(((table["x"] - 0.5) / 0.12) ** 2))
    reason = fit_of(table).test.reason
    assert "in '1, 1.6' near x = 0.5" in reason
    assert "above the fit" in reason


@pytest.mark.slow
def test_a_tiny_misfit_in_precise_data_widens_the_band():
    fit = fit_of(rings.measure_rings(Rings(sigma=0.001, replicates=1, blur=0.06), 105), blur=0)
    assert (fit.rejected, fit.test.rough, fit.verdict) == (False, True, {"W": "partial"})
    assert fit.test.reason.endswith("try data.blur=learn.")
    estimate, true = fit.functions["W"], np.mean(rings.DOSES) * rings.random_kernel(105)(fit.functions["W"].x)
    half_width = np.mean(estimate.upper - estimate.lower) / 2
    assert np.std(estimate.effective - true) < 1.3 * half_width < 0.3 * true.std()
