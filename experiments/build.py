"""Make figures of the paper, and the runs that they need: `python -m experiments.build fig2 figS5`.

Each run and each figure records a hash of what it depends on, upde's source included, and is made again when that
changes.
"""

import argparse
import hashlib
import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import loky
import yaml

HERE = Path(__file__).parent
CONF, SOURCE = HERE.parent / "conf", HERE.parent / "upde"
FIGURES: dict[str, tuple[str, ...]] = {
    "fig2": ("exact", "fig2_recipe"),
    "fig3": ("noisy", "fig3_noise", "fig3_longer"),
    "fig4": ("noisy", "fig4_subsets"),
    "fig5": ("joint", "figS17_ensemble"),
    "fig6": ("pairs", "fig6_branches", "fig6_recipe", "fig6_noise"),
    "figS1": ("exact", "figS1_pde"),
    "figS2": ("exact", "figS2_fourier"),
    "figS3": ("noisy", "figS3_approaches"),
    **dict.fromkeys(("figS4", "figS6", "figS7"), ("exact", "fig2_recipe")),
    "figS5": ("exact", "fig2_recipe", "fig2_kernel"),
    "figS8": ("exact", "figS8_single", "fig2_recipe"),
    "figS9": ("exact", "figS9_kernels"),
    "figS10": ("noisy", "fig3_noise"),
    "figS11": ("noisy", "figS11_repeats"),
    "figS12": ("noisy", "fig3_noise", "figS11_repeats"),
    "figS13": ("noisy", "figS13_unimodal"),
    "figS14": ("spectra", "figS14_spectra"),
    "figS15": ("spectra", "figS15_spectra"),
    "figS16": ("noisy", "fig4_subsets"),
    "figS17": ("joint", "figS17_ensemble"),
    "figS18": ("joint", "figS18_models"),
    "figS19": ("joint", "figS19_partial"),
    "figS20": ("pairs", "fig6_recipe"),
    "figS21": ("pairs", "fig6_branches", "fig6_recipe"),
}
"""Each figure's module in `figures`, and then its experiments."""

SHARED_MODULES = ("criteria", "panels", "results", "run")
"""Those in `figures` that every figure uses."""

QUICK = (
    *("ensemble.starts=2", "optimizer.steps=24", "optimizer.adam_steps=60", "optimizer.lbfgs_steps=10"),
    *("report.pictures=false", "tensorboard=false"),
)


def _hash(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]


def _settings(experiment: str) -> list[object]:
    """An experiment's content, with that of those it extends. Comments do not count."""
    content = yaml.safe_load((CONF / "experiment" / f"{experiment}.yaml").read_text(encoding="utf-8"))
    experiments = [path.stem for path in (CONF / "experiment").glob("*.yaml")]
    return [content, *(_settings(parent) for parent in content.get("defaults", []) if parent in experiments)]


def _product() -> list[object]:
    """All of upde's source, and the configs that every experiment shares."""
    configs = [path for path in CONF.rglob("*.yaml") if path.parent.name != "experiment"]
    return [(path.name, path.read_text(encoding="utf-8")) for path in sorted([*SOURCE.rglob("*.py"), *configs])]


@dataclass(frozen=True)
class Build:
    """Where things go, and how they are fitted."""

    out: Path
    quick: bool

    @property
    def runs(self) -> Path:
        return self.out / "runs" / ("quick" if self.quick else "full")

    @property
    def overrides(self) -> list[str]:
        return ["report.states=false", *(QUICK if self.quick else ())]

    def run_key(self, experiment: str) -> str:
        return _hash(_settings(experiment), _product(), self.overrides)

    def figure_key(self, name: str) -> str:
        module, *experiments = FIGURES[name]
        sources = [(HERE / "figures" / f"{part}.py").read_text(encoding="utf-8") for part in (module, *SHARED_MODULES)]
        return _hash(sources, [self.run_key(experiment) for experiment in experiments])

    def record(self, name: str) -> Path:
        """A figure's key and claims."""
        return self.out / "figures" / f".{name}.json"

    def drawn(self, name: str) -> bool:
        files = [self.record(name), *(self.out / "figures" / f"{name}.{kind}" for kind in ("png", "pdf"))]
        return all(map(Path.exists, files)) and json.loads(files[0].read_text())["key"] == self.figure_key(name)

    def fit(self, experiment: str, workers: int) -> None:
        """Run an experiment, or resume it. A run of other settings is replaced."""
        folder, stamp, key = self.runs / experiment, self.runs / f"{experiment}.key", self.run_key(experiment)
        if not stamp.exists() or stamp.read_text() != key:
            shutil.rmtree(folder, ignore_errors=True)
            self.runs.mkdir(parents=True, exist_ok=True)
            stamp.write_text(key)
        if (folder / "summary.json").exists():
            return
        words = [f"+experiment={experiment}", *self.overrides, f"out={folder}", "resume=true", f"workers={workers}"]
        began, log = time.perf_counter(), self.runs / f"{experiment}.log"
        with log.open("w") as file:
            status = subprocess.run([sys.executable, "-m", "upde.train", *words], stdout=file, stderr=file).returncode
        if status:
            raise SystemExit(f"{experiment} failed:\n{log.read_text()[-2000:]}")
        print(f"Fitted {experiment} in {time.perf_counter() - began:.0f} s")

    def draw(self, name: str) -> str:
        from experiments.figures.results import draw

        claims = draw(name, FIGURES[name][0], self.runs, self.out / "figures")
        self.record(name).write_text(json.dumps({"key": self.figure_key(name), "claims": claims}))
        return name

    def make(self, names: list[str]) -> None:
        """Whole experiments run side by side, the largest first. A lone one gets all cores."""
        stale, cores = [name for name in names if not self.drawn(name)], loky.cpu_count()
        experiments = sorted(
            {e for name in stale for e in FIGURES[name][1:]}, key=lambda e: (not e.startswith("fig6"), e)
        )
        with ThreadPoolExecutor(cores) as threads:
            list(threads.map(lambda e: self.fit(e, max(1, cores // len(experiments))), experiments))
        if len(stale) > 1:
            with loky.ProcessPoolExecutor(min(cores, 4), env={"OMP_NUM_THREADS": "1"}) as pool:
                list(pool.map(self.draw, stale))
        elif stale:
            self.draw(stale[0])
        for name in names:
            print(f"{self.out / 'figures' / name}.png", *["(up to date)"] * (name not in stale))

    def claims(self) -> None:
        """Gather all figures' claims, and print them as a Markdown table."""
        order = sorted(FIGURES, key=lambda name: ("S" in name, int(name.lstrip("figS"))))
        claims = [claim for name in order for claim in json.loads(self.record(name).read_text())["claims"]]
        (self.out / "claims.json").write_text(json.dumps(claims, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
        print("\n| Figure | Claim and criterion | Paper | Measured | Holds |\n|---|---|---|---|---|")
        for claim in claims:
            holds = {True: "yes", False: "**no**", None: "inconclusive"}[claim["holds"]]
            print(f"| {' | '.join(claim[key] for key in ('figure', 'claim', 'paper', 'measured'))} | {holds} |")
        outcomes = [claim["holds"] for claim in claims if claim["counts"]]
        held, failed, open_ = (outcomes.count(outcome) for outcome in (True, False, None))
        print(f"\nOf the paper's {len(outcomes)} claims, {held} hold, {failed} do not, and {open_} are inconclusive.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="+", choices=[*FIGURES, "figures", "claims"], metavar="target")
    parser.add_argument("--quick", action="store_true", help="few starts and steps: for checking the pipeline only")
    parser.add_argument("--out", type=Path, default=Path("outputs"))
    options = parser.parse_args()
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    build = Build(options.out, options.quick)
    build.make(list(FIGURES) if {"figures", "claims"} & set(options.targets) else options.targets)
    if "claims" in options.targets:
        build.claims()


if __name__ == "__main__":
    main()
