import numpy as np
import pytest

import upde
from upde.assessment.outlook.initial_density import InitialDensity


def test_each_series_goes_on_under_its_own_condition_on_the_data_s_clock(slowed, dishes):
    forecasts = upde.forecast(slowed, 118)
    assert [forecast.condition for forecast in forecasts] == ["control", "sham", "=drug"]
    for phase, (forecast, D) in enumerate(zip(forecasts, (20, 20, 8), strict=True)):
        assert forecast.t.tolist() == [108, 112, 116, 118]
        true = np.array([dishes.expected(D, t - 100, phase) for t in forecast.t])
        np.testing.assert_allclose(forecast.u, true, rtol=0.07)
        assert ((forecast.lower < true) & (true < forecast.upper)).mean() > 0.8
        assert (forecast.upper - forecast.lower).max() < 0.2 * true.mean()


def test_a_time_within_the_series(slowed, dishes):
    (forecast,) = upde.forecast(slowed, 102, condition="Control")
    assert forecast.t.tolist() == [100, 102]
    np.testing.assert_allclose(forecast.u[-1], dishes.expected(20, 2, 0), rtol=0.1)


def test_a_density_of_the_user_s_keeps_its_unit(slowed, dishes):
    initial = {"x": dishes.x, "u": dishes.expected(0, 0, 1) / 7}
    (forecast,) = upde.forecast(slowed, 10, initial=initial, condition="=drug")
    assert (forecast.series, forecast.t[0], forecast.t[-1]) == ("initial", 0, 10)
    rate = slowed.scalars["D"].per_condition["=drug"]
    central, slowest, fastest = (dishes.expected(D, 10, 1) / 7 for D in rate)
    np.testing.assert_allclose(forecast.u[-1], central, rtol=2e-3)
    assert (forecast.upper - forecast.lower)[-1].max() == pytest.approx(np.abs(fastest - slowest).max(), rel=0.3)


def test_counts_that_were_read_beforehand_stay_counts(slowed, dishes):
    counts = dishes.expected(0, 0, 1).round()
    (forecast,) = upde.forecast(slowed, 1, initial=upde.read({"x": dishes.x, "count": counts}), condition="sham")
    np.testing.assert_allclose(forecast.u[0], counts, atol=2)


def test_a_series_whose_total_grows_goes_on_from_its_last_one(dishes, diffusion):
    table = dishes({"control": 20}, raw=True)
    table["count"] = (table["count"] * np.repeat([1, 1.5, 2], 32)).round()
    with pytest.warns(upde.AccuracyWarning, match="totals rise over time.*equation=population"):
        objective = diffusion(upde.read(table), D="learn")
    (forecast,) = upde.forecast(upde.fit(objective, starts=1), 110)
    assert forecast.u[0].sum() == pytest.approx(table["count"][-32:].sum(), rel=0.01)
    assert "total varies" in forecast.caveat


class Pair(upde.Model):
    species = ("a", "b")

    def rhs(self, u, tables):
        return self.grid.laplacian(u)


def test_an_initial_density_is_matched_to_the_species_and_to_the_walls():
    x = np.linspace(0.05, 0.95, 10)
    model = Pair(upde.Interval(16, 1.0, origin=0))
    found = InitialDensity.read({"x": x, "b": 2 + 0 * x, "a": 1 + x**2}, model).amounts
    np.testing.assert_allclose(found, [1 + model.grid.x.numpy() ** 2, np.full(16, 2)])
    with pytest.raises(upde.InputError, match="domain runs from 0 to 1"):
        InitialDensity.read({"x": x - 0.5, "b": 2 + 0 * x, "a": 1 + x**2}, model)


def test_a_stored_fit_gives_the_same_forecast(slowed, tmp_path):
    loaded = upde.load(upde.save(slowed, tmp_path / "run", states=False))
    np.testing.assert_array_equal(upde.forecast(loaded, 120)[2].upper, upde.forecast(slowed, 120)[2].upper)


@pytest.mark.parametrize(
    ("until", "options", "message"),
    [
        (24, {}, "before the series begins, at 100 h"),
        (np.nan, {}, "must be a time"),
        (1e9, {}, "the limit is 900"),
        (120, {"condition": "placebo"}, "none of the data's conditions: control; sham; =drug"),
        (10, {"initial": {"x": 100 * np.arange(32) / 32, "u": np.ones(32)}}, "differ in D"),
        (10, {"initial": {"x": np.arange(32) / 320, "u": np.ones(32)}, "condition": "sham"}, "in the model's unit"),
        (
            10,
            {"initial": upde.read({"x": np.arange(32), "u": np.full(32, 0.5)}), "condition": "sham"},
            "another domain",
        ),
    ],
)
def test_refusals(slowed, until, options, message):
    with pytest.raises(upde.InputError, match=message):
        upde.forecast(slowed, until, **options)


def test_steady_profiles_have_no_series_to_forecast(exact_fit):
    with pytest.raises(upde.InputError, match="needs a time series"):
        upde.forecast(exact_fit, 1)


def test_a_steady_profile_stays_where_it_is(noisy_fit, table, states):
    (forecast,) = upde.forecast(noisy_fit, 0.05, initial=table(states[0]))
    assert np.abs(forecast.u[-1] - states[0]).max() < 0.1 * states[0].max()
    assert "in which D = 1" in forecast.caveat


def test_a_right_model_predicts_the_held_out_snapshot_to_the_noise(dishes, diffusion):
    check = upde.hold_out(diffusion(dishes({"control": 20}, times=(0, 4, 8, 24))), starts=1)
    assert check.error < 1.4 * check.noise < 0.5 * check.unchanged
    assert check.coverage > 0.85


def test_the_held_out_snapshot_is_not_seen(dishes, diffusion):
    table = dishes({"control": 20}, times=(0, 4, 8, 24), raw=True)
    table["count"][-32:] = table["count"][:32]  # The cells gather again.
    check = upde.hold_out(diffusion(upde.read(table), D="learn"), starts=1)
    assert check.error > 5 * check.noise
    assert check.coverage < 0.4


def test_two_snapshots_leave_none_to_hold_out(dishes, diffusion):
    with pytest.raises(upde.InputError, match="at least 3 snapshots"):
        upde.hold_out(diffusion(dishes({"control": 20}, times=(0, 4))))


def test_doubling_an_experiment_narrows_by_the_root_of_two(slowed):
    by_start = {experiment.description[:6]: experiment for experiment in slowed.experiments}
    assert by_start["Repeat"].gain == pytest.approx(1 - 0.5**0.5, abs=0.01)
    assert "at 112 h" in str(by_start["Measur"])


def test_a_later_snapshot_narrows_as_promised(dishes, diffusion):
    before, after = (
        upde.fit(diffusion(dishes({"control": 10}, times=times), D="learn"), starts=1)
        for times in ((0, 4, 8), (0, 4, 8, 12))
    )
    (promised,) = (experiment.gain for experiment in before.experiments if "once more" in experiment.description)
    widths = [np.ptp(fit.scalars["D"].interval) for fit in (before, after)]
    assert 1 - widths[1] / widths[0] == pytest.approx(promised, abs=0.07)
