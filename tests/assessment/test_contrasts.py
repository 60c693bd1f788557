from dataclasses import replace

import numpy as np
import pytest
import torch

import upde
from upde.assessment.text.headline import headline
from upde.bayes.shares import Shares

GRID = upde.Torus(48)
X = GRID.x.numpy()


def by_name(fit):
    return {(contrast.name, contrast.condition): contrast for contrast in fit.contrasts}


def holds(contrast, ratio):
    return contrast.interval[0] < ratio < contrast.interval[1]


def test_a_change_of_d_and_none(replicated):
    sham, drug = by_name(replicated).values()
    assert (sham.reference, sham.changed, drug.changed) == ("control", False, True)
    assert holds(sham, 1)
    assert holds(drug, 0.4)
    assert "Under =drug, the rate of random movement (D) has changed, and is lower" in str(replicated)
    assert "µm²/h" in str(replicated)
    assert float(replicated.model_under("=drug").tabulate()["D"]) == pytest.approx(8, rel=0.3)


def test_single_wells_are_compared_but_show_no_effect(slowed):
    assert [contrast.changed for contrast in slowed.contrasts] == [None, None]
    assert holds(slowed.contrasts[1], 0.4)
    assert "changed" not in str(slowed) + headline(slowed)
    assert str(slowed).count("cannot show what a treatment does") == 1


def test_another_reference_gives_the_reciprocal(slowed, dishes, diffusion):
    fit = upde.fit(diffusion(dishes({"control": 20, "sham": 20, "=drug": 8}, reference="=drug")), starts=1)
    forwards, backwards = by_name(slowed)["D", "=drug"], by_name(fit)["D", "control"]
    np.testing.assert_allclose(1 / np.array(backwards.interval[::-1]), forwards.interval, rtol=0.05)


def test_a_scalar_that_nearly_vanishes_is_seen_to_change(dishes, diffusion):
    (frozen,) = upde.fit(diffusion(dishes({"control": 20, "frozen": 0}, wells=3)), starts=1).contrasts
    assert frozen.changed
    assert frozen.interval[1] < 0.3


def test_a_condition_that_says_nothing_spoils_no_other(dishes, diffusion):
    table = dishes({"control": 20, "drug": 8, "flat": 20}, raw=True)
    table["count"][table["drug"] == "flat"] = 400
    with_it, without = (
        upde.fit(diffusion(upde.read({key: item[:rows] for key, item in table.items()}, condition="drug")), starts=1)
        for rows in (None, 192)
    )
    for name, level in without.scalars["D"].per_condition.items():
        assert with_it.scalars["D"].per_condition[name] == pytest.approx(level, rel=0.04)
    assert with_it.contrasts[0].interval == pytest.approx(without.contrasts[0].interval, rel=0.05)


def test_a_change_with_a_caveat_is_not_headlined_as_none(replicated):
    unsure = replace(replicated.functions["W"], learned=True, verdict="unidentified")
    change = replace(replicated.contrasts[1], name="kappa")
    fit = replace(replicated, functions={"W": unsure}, contrasts=(replicated.contrasts[0], change))
    assert headline(fit) == "The data do not determine W."
    assert "seems to have changed" in fit.statements()[1]


def test_shares_that_the_data_fix_follow_their_tangent():
    mode = torch.tensor([0.5, -2.0], dtype=torch.float64)
    change = 0.2 * torch.randn(50, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    bent = Shares(mode, mode + change, 1e4 * torch.eye(2, dtype=torch.float64), 3.0).bent
    tangent = torch.autograd.functional.jvp(lambda v: v.softmax(-1), mode.expand(50, 2), change)
    torch.testing.assert_close(bent.softmax(-1), sum(tangent), atol=1e-5, rtol=0)


def test_shares_that_the_data_do_not_see_keep_their_prior():
    mode = torch.tensor([0.0, -2.0], dtype=torch.float64)
    draws = mode + 3 * torch.randn(50, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    bent = Shares(mode, draws, torch.zeros(2, 2, dtype=torch.float64), 3.0).bent
    torch.testing.assert_close(bent.diff(), draws.diff(), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("rate", "differing"), [(20, []), (8, ["D"])])
def test_a_common_scalar_that_differs_is_named(rate, differing, dishes, diffusion):
    fit = upde.fit(diffusion(dishes({"control": 20, "drug": rate}), D="learn"), starts=1)
    assert list(fit.differing) == differing
    assert ("Fit again with D=per_condition" in str(fit)) == bool(differing)


def landscapes(sigma, **potentials):
    """Each condition's Boltzmann density, twice."""
    rng, rows = np.random.default_rng(0), []
    for name, V in potentials.items():
        for replicate in "ab":
            u = np.exp(-V) / np.exp(-V).mean() + sigma * rng.standard_normal(len(X))
            rows += [(name, replicate, x, value) for x, value in zip(X, u, strict=True)]
    table = dict(zip(("dose", "well", "x", "u"), map(np.array, zip(*rows, strict=True)), strict=True))
    return upde.read(table, condition="dose", background=0, blur=0)


POTENTIALS = {"control": np.cos(2 * X), "sham": np.cos(2 * X), "half": np.cos(2 * X) / 2, "moved": np.sin(2 * X)}


@pytest.mark.parametrize(("sigma", "method"), [(0, "auto"), (0.02, "gp"), (0.02, "multistart")])
def test_a_potential_for_each_condition(sigma, method, tmp_path):
    model = upde.AggregationDiffusion(GRID, V=upde.Potential(upde.Fourier(4), per_condition=True))
    fit = upde.fit(upde.Objective(model, landscapes(sigma, **POTENTIALS)), starts=2, method=method)
    assert [contrast.changed for contrast in fit.contrasts] == [False, True, True]
    np.testing.assert_allclose([contrast.ratio for contrast in fit.contrasts], [1, 0.5, 1], rtol=0.03)
    loaded = upde.load(upde.save(fit, tmp_path / "run", states=False))
    assert str(loaded) == str(fit)
    for name, V in POTENTIALS.items():
        np.testing.assert_allclose(loaded.model_under(name).tabulate()["V"], V, atol=0.05)
    assert not upde.compare(loaded).missing
    assert len((tmp_path / "run" / "V_per_condition.csv").read_text().splitlines()) == 1 + 4 * fit.fine.size


@pytest.mark.parametrize(("other", "differing"), [(1, []), (0.9, ["V"])])
def test_a_common_function_that_differs_is_named(other, differing):
    data = landscapes(0.02, control=np.cos(2 * X), drug=other * np.cos(2 * X))
    V = upde.Potential(upde.Fourier(4), per_condition=False)
    fit = upde.fit(upde.Objective(upde.AggregationDiffusion(GRID, V=V), data), starts=1)
    assert list(fit.differing) == differing


def wells_of(widths, depths=(2, 2)):
    """Exact states in a known landscape, under Gaussian wells."""
    V, table = upde.Potential(lambda x: sum(torch.cos(2 * k * x + k) / k for k in range(1, 9))), {"x": X}
    for (name, width), depth in zip(widths.items(), depths, strict=False):
        W = upde.Kernel(lambda r, width=width: -torch.exp(-((r / width) ** 2)), normalize=False)
        model = upde.AggregationDiffusion(GRID, W=W, V=V, kappa=depth)
        table[name] = upde.steady_state(model, (-V.tabulate(GRID)).exp()).numpy()
    return V, table


KERNELS = {
    "one parameter": lambda: upde.Kernel("gaussian", w="per_condition"),
    "a family": lambda: upde.Kernel("gaussian", w="learn", per_condition=True),
    "a network": lambda: upde.Kernel(upde.MLP(), per_condition=True),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KERNELS)
def test_a_kernel_for_each_condition(kind):
    V, table = wells_of({"control": 0.5, "drug": 0.3})
    fit = upde.fit(upde.Objective(upde.AggregationDiffusion(GRID, W=KERNELS[kind](), V=V), table), starts=4)
    contrasts = {contrast.name: contrast for contrast in fit.contrasts}
    assert (holds(contrasts["W.depth"], 1), holds(contrasts["W.reach"], 1)) == (True, False)
    for name in ("kappa", "W.reach", *(["W.w"] if "W.w" in fit.scalars else [])):
        assert contrasts[name].ratio == pytest.approx(0.6, rel=0.1)
    assert holds(contrasts["W.reach"], 0.6)
    assert [of_condition.depth for of_condition in fit.interaction.per_condition.values()] == pytest.approx(
        [2, 2], rel=0.05
    )


@pytest.mark.slow
def test_a_parameter_and_the_strength_for_each_condition():
    V, table = wells_of({"control": 0.5, "drug": 0.3}, depths=(2, 3))
    model = upde.AggregationDiffusion(GRID, W=KERNELS["one parameter"](), V=V, kappa="per_condition")
    fit = upde.fit(upde.Objective(model, table), starts=2)
    ratios = {contrast.name: contrast.ratio for contrast in fit.contrasts}
    assert [ratios[name] for name in ("W.w", "W.depth", "kappa")] == pytest.approx([0.6, 1.5, 0.9], rel=0.02)
    assert np.ptp(fit.functions["W"].per_condition["drug"].effective) == pytest.approx(3, rel=0.02)
    assert fit.kappa == pytest.approx(2 * 0.5 * np.pi**0.5, rel=0.02)


def test_a_reach_that_the_given_range_cuts_off_says_so():
    V, table = wells_of({"control": 0.5})
    model = upde.AggregationDiffusion(GRID, W=upde.Kernel(upde.Fourier(4), range=0.45), V=V)
    assert "as far as W.range allows" in upde.fit(upde.Objective(model, table), starts=1).interaction.caveat


def test_of_many_conditions_those_that_changed_most_are_told(replicated):
    many = [replace(replicated.contrasts[0], condition=f"compound {i}") for i in range(30)]
    lines = replace(replicated, contrasts=(*many, replicated.contrasts[1])).statements()
    assert lines[11].startswith("Under =drug")
    assert "12 of 31 conditions" in lines[12]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda data: upde.Kernel("mm", per_condition=True), "needs a learned function"),
        (lambda data: upde.Potential(upde.MLP(), per_condition="yes"), "true or false"),
        (lambda data: upde.Objective(upde.AggregationDiffusion(GRID, D="per_condition"), data), "needs time series"),
    ],
)
def test_what_cannot_be_learned_per_condition_is_refused(make, message):
    with pytest.raises(upde.InputError, match=message):
        make(landscapes(0, **POTENTIALS))
