import json
import shutil
from types import SimpleNamespace

import pytest

from experiments import build
from experiments.figures.results import Results
from experiments.figures.run import Run


@pytest.fixture
def conf(tmp_path, monkeypatch):
    monkeypatch.setattr(build, "CONF", shutil.copytree(build.CONF, tmp_path / "conf"))
    return build.CONF / "experiment"


def test_a_changed_experiment_outdates_only_its_own_figures(conf, tmp_path):
    plan = build.Build(tmp_path, quick=False)
    before = {name: plan.figure_key(name) for name in build.FIGURES}
    for name, line in (("fig5_joint", "seed: 1"), ("fig2_kernel", "# A comment.")):
        (conf / f"{name}.yaml").write_text((conf / f"{name}.yaml").read_text() + line)
    assert len(before) == 26
    assert {name for name in before if plan.figure_key(name) != before[name]} == {"fig5", "figS17", "figS19"}


@pytest.mark.parametrize("changed", ["upde/inference/settings.py", "conf/optimizer/lm.yaml"])
def test_a_change_in_upde_outdates_every_run(conf, tmp_path, monkeypatch, changed):
    monkeypatch.setattr(build, "SOURCE", shutil.copytree(build.SOURCE, tmp_path / "upde"))
    plan = build.Build(tmp_path, quick=False)
    before = plan.run_key("fig2_kernel"), plan.figure_key("fig3")
    (tmp_path / changed).write_text((tmp_path / changed).read_text(encoding="utf-8") + "\n", encoding="utf-8")
    assert not {plan.run_key("fig2_kernel"), plan.figure_key("fig3")} & set(before)


@pytest.mark.slow
def test_a_figure_is_made_once(tmp_path):
    plan = build.Build(tmp_path, quick=True)
    plan.make(["figS6"])
    times = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    plan.make(["figS6"])
    assert times == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    assert (tmp_path / "figures" / "figS6.pdf").read_bytes().startswith(b"%PDF")
    assert [claim["holds"] for claim in json.loads(plan.record("figS6").read_text())["claims"]] == [None]


def run_of(starts=10, objective="fp", optimizer="paper", **network):
    fit = SimpleNamespace(ensemble=range(starts), objective=objective, functions={"W": SimpleNamespace(learned=True)})
    return Run(fit, {"optimizer": {"name": optimizer}, "W": {"name": "mlp", "nonnegative": True, **network}})


def test_a_claim_needs_ten_starts(tmp_path):
    results = Results("fig2", tmp_path)
    for holds, starts in ((True, 9), (True, 10), (False, 10), (None, 10)):
        results.claim("", "", "", holds, [run_of(starts)])
    assert [claim["holds"] for claim in results.claims] == [None, True, False, None]


@pytest.mark.parametrize("change", [{"objective": "likelihood"}, {"optimizer": "lm"}, {"nonnegative": None}])
def test_only_the_papers_method_counts(tmp_path, change):
    results = Results("fig2", tmp_path)
    results.claim("", "", "", True, [run_of()])
    results.claim("", "", "", True, [run_of(), run_of(**change)])
    assert [claim["counts"] for claim in results.claims] == [True, False]
