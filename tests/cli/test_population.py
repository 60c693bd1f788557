import numpy as np
import pytest

from experiments.benchmarks import assays

ASSAY = ("equation=population", "grid.boundary=walls", "data.group=well", "data.path=wells.csv")
BRIEF = ("ensemble.starts=1", "tensorboard=false", "report.pictures=false")


@pytest.fixture
def wells(write_csv, tmp_path):
    """A drug halves the growth rate."""
    expected = [
        assays.evolved(assays.scratched(40), lambda u: 0 * u + 500, lambda u, share=share: share * assays.growth(u))
        for share in (1, 1, 0.5, 0.5)
    ]
    table = assays.long_table(np.random.default_rng(0).poisson(expected))
    write_csv(tmp_path / "wells.csv", table | {"dose": np.where(table["well"] > 2, "drug", "control")})


def test_a_drug_that_slows_growth_is_found_and_forecast(command, wells):
    laws = ("diffusion=constant", "growth=logistic", "growth.rate=per_condition", "data.condition=dose")
    run = command("train", *ASSAY, *BRIEF, *laws, "forecast.until=60", "out=run")
    contrast = {item["name"]: item for item in run.summary["contrasts"]}["growth.rate"]
    assert contrast["changed"]
    assert contrast["ratio"] == pytest.approx(0.5, abs=0.05)
    assert run.summary["diffusion.value"] == pytest.approx(500, rel=0.2)
    assert (run.folder / "forecast.csv").exists()
    assert command("train", "out=run", "resume=true").summary["loss"] == run.summary["loss"]


def test_solve_evolves_a_population_in_its_own_units(command, write_csv, tmp_path):
    write_csv(tmp_path / "first.csv", {"x": np.arange(-95.0, 100, 10), "u": np.full(20, 2.5)})
    laws = ("diffusion=constant", "diffusion.value=30", "growth=logistic", "growth.rate=0.1", "growth.capacity=10")
    domain = ("grid.boundary=walls", "grid.period=200", "grid.points=20")
    run = command(
        "solve", "equation=population", *laws, *domain, "evolve.time=20", "evolve.initial=first.csv", "out=run"
    )
    assert run.status == 0, run.err
    end = np.loadtxt(run.folder / "evolution.csv", delimiter=",", skiprows=1, encoding="utf-8-sig")[-1, 2]
    assert end == pytest.approx(10 / (1 + 3 * np.exp(-2)), rel=1e-4)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("diffusion=constant", "diffusion.value=-3"), "-3"),
        (("D=2",), "diffusion"),
        (("equation=aggregation", "growth=logistic"), "equation=population"),
    ],
)
def test_keys_that_do_not_suit_the_equation_are_refused(command, wells, words, message):
    run = command("train", *ASSAY[any("equation" in word for word in words) :], *words, "out=run")
    assert (run.status, message in run.err, run.folder.exists()) == (2, True, False), run.err
