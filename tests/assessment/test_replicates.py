"""Replicates are the unit of every contrast."""

import numpy as np
import pytest
import torch
from scipy.stats import t as student

import upde
from experiments.benchmarks import findings, flawed
from upde.assessment.findings.jackknife import Jackknife
from upde.inference.gp.search import find_modes


@pytest.mark.parametrize("seed", range(5))
def test_the_jackknife_of_two_means_is_students_interval(seed):
    rng = np.random.default_rng(seed)
    count = 2 + seed
    a, b = rng.normal(size=(2, count))
    without_each = [b.mean() - np.delete(a, i).mean() for i in range(count)]
    without_each += [np.delete(b, i).mean() - a.mean() for i in range(count)]
    jackknife = Jackknife(None, np.repeat([0, 1], count))
    margin = student.ppf(0.975, 2 * count - 2) * np.sqrt((a.var(ddof=1) + b.var(ddof=1)) / count)
    assert float(jackknife.margin(torch.tensor(without_each), (0, 1))) == pytest.approx(margin)
    departures, _ = jackknife.departures(torch.tensor(without_each))
    np.testing.assert_allclose(departures, np.r_[a.mean() - a, b - b.mean()], atol=1e-12)


def scattered_dishes(dishes, rates):
    """Each dish has its own D, and is named after its condition."""
    table = dishes({f"{name} {well}": D for name, row in rates.items() for well, D in enumerate(row)}, raw=True)
    return upde.read(
        table | {"well": table["drug"], "drug": np.array([n.split()[0] for n in table["drug"]])}, condition="drug"
    )


def test_wells_that_differ_show_no_change_and_each_gets_its_own_value(dishes, diffusion):
    rates = {"control": [14, 20, 26], "drug": [19, 27, 35]}
    fit = upde.fit(diffusion(scattered_dishes(dishes, rates)), starts=1)
    (contrast,) = fit.contrasts
    assert contrast.changed is False
    reference = np.exp(np.log(rates["control"]).mean())
    np.testing.assert_allclose(contrast.replicates, np.divide(rates["drug"], reference), rtol=0.15)
    np.testing.assert_allclose(contrast.reference_replicates, np.divide(rates["control"], reference), rtol=0.15)
    assert fit.flaws["replicates"].size == pytest.approx(0.3, rel=0.4)
    ticks = [line for line in upde.plot.contrasts(fit).axes[0].lines if line.get_marker() == "|"]
    assert [len(line.get_xdata()) for line in ticks] == [3, 3]


def test_an_experiment_that_leaves_out_other_wells_gives_the_whole_information(dishes, diffusion, monkeypatch):
    monkeypatch.setattr("upde.measurement.channels.CHANNEL_POINTS", 600)
    objective = diffusion(dishes({"control": 20, "drug": 8}, wells=2))
    point = find_modes(objective.layout, objective.problem)[0].state.point.solve()
    assert all(linearization.rows is not None for linearization in point.linearizations)
    pairs = zip(point.problem.experiments, point.latents, strict=True)
    whole = sum(
        experiment.linearize(point.values, point.directions, latent).normal.matrix[0] for experiment, latent in pairs
    )
    torch.testing.assert_close(point.information.matrix, whole)


@pytest.mark.slow
def test_movies_that_differ_show_no_change():
    rng = np.random.default_rng(0)
    rates = [[1.7, 2.0, 2.3], [1.9, 2.2, 2.6]]
    table = flawed.stacked([[flawed.random_walks(rng, D) for D in row] for row in rates], group="movie")
    read = {"condition": "condition", "boundary": "walls", "window": [0, flawed.VIEW] * 2}
    fit = findings.fit_aggregation(table, read, D="per_condition")
    (contrast,) = fit.contrasts
    assert contrast.changed is False
    np.testing.assert_allclose(contrast.replicates, np.divide(rates[1], 2), rtol=0.1)
    _, low, high = fit.scalars["D"].per_condition["control"]
    assert low < 1.7 < 2.3 < high
    assert "κ" not in str(fit)


@pytest.mark.slow
def test_a_capacity_that_scatters_is_not_taken_for_a_change():
    rng = np.random.default_rng(0)

    def well(capacity):
        growth = lambda u: 0.08 * (1 - 50 * u / capacity)  # noqa: E731
        return flawed.scratch(rng, flawed.scratch_means(50, lambda u: 0 * u + 500, growth))

    table = flawed.stacked([[well(capacity) for capacity in row] for row in ([105, 120, 135], [115, 130, 150])])
    assert not any(contrast.changed for contrast in findings.fit_fisher_kpp(table, per_condition=True).contrasts)


@pytest.mark.slow
def test_more_cells_are_not_taken_for_a_stronger_interaction():
    rng, kernel = np.random.default_rng(0), flawed.rings.random_kernel(0)
    wells = [[flawed.ring(rng, kernel, 1.6 * more, sigma=0.01) for _ in range(3)] for more in (1, 1.08)]
    table = flawed.stacked(wells)
    table["u"] *= np.where(table["condition"] == "drug", 1.08, 1)
    (unsaid,), (artefact,) = (findings.fit_rings(table, blur=0, mass=mass).contrasts for mass in (None, "same"))
    assert (unsaid.changed, artefact.changed) == (False, True)
    assert "data.mass" in unsaid.doubt


@pytest.mark.slow
def test_replicates_of_two_models_are_rejected():
    assert findings.scratches_of_two_models(100)["rejected"]


@pytest.mark.slow
def test_no_rival_rescues_steady_replicates_of_two_kernels():
    grade = findings.rings_of_two_kernels(102)
    assert (grade["rejected"], grade["rival"]) == (True, False)
