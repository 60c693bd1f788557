"""Random combinations of what an equation in text may say, with each kind of data. Each runs the whole command."""

import os
import random
from pathlib import Path

import pytest
import yaml

import upde
from tests.combinations.tables import table_of

POSINGS = {
    "plain": {},
    "begun": {"initial": {"u": "1 + 0.55 * cos(x)"}},
    "open": {"boundary": {"right": {"u": {"derivative": "(1.3 - u) / 50"}}}},
    "summed": {"initial": {"u": "1 + 0.5 * cos(x)", "v": 0.01}, "observe": {"signal": "u + v"}},
    "hidden": {"initial": {"v": 0}},
}
CHOICES = {
    "kind": ["series", "series", "counted series", "density"],
    "dims": [1, 1, 2],
    "boundary": ["periodic", "walls"],
    "geometry": ["flat", "flat", "disc", "sphere"],
    "posing": list(POSINGS),
    "unknown": ["f * u", "f(u)", "f(x) * u", "f(t) * u", "f(u, x)", "div(u * grad(conv(f, u)))"],
    "options": [{}, {"per_condition": True}, {"positive": True}, {"bounds": [-1, 1]}],
    "keys": [[], ["method=multistart"], ["data.noise_model=student"], ["forecast.until=2"], ["data.initial=first"]],
    "conditions": [1, 2],
    "suits": [True, True, False],
}


def is_allowed(case):
    flat = case["geometry"] == "flat"
    return (
        (flat or (case["boundary"], case["dims"]) == ("walls", 1))
        and (flat or case["kind"] != "counted series")
        and (case["posing"] != "open" or case["boundary"] == "walls")
        and (case["kind"] != "counted series" or "data.noise_model=student" not in case["keys"])
        and (case["kind"] != "density" or is_steady(case))
    )


def is_steady(case):
    in_time = "(t)" in case["unknown"] or any(key.startswith(("forecast", "data.initial")) for key in case["keys"])
    return case["posing"] in ("plain", "open") and not in_time


def draw_cases(seed, count):
    generator = random.Random(seed)
    drawn = ({choice: generator.choice(values) for choice, values in CHOICES.items()} for _ in range(20 * count))
    return list(filter(is_allowed, drawn))[:count]


CASES = draw_cases(int(os.environ.get("COMBINATIONS_SEED", "0")), int(os.environ.get("COMBINATIONS_COUNT", "6")))


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(map(str, case.values())))
def test_the_command_gives_a_folder_that_opens(command, write_csv, case):
    table, reading = table_of(case)
    posing = POSINGS[case["posing"]]
    if "observe" in posing:
        table["signal"] = table.pop("u")
    rates = {"u": f"D * laplace(u) + {case['unknown']}"}
    rates |= {"v": "(u - v) / 100"} if "v" in posing.get("initial", {}) else {}
    text = {"rates": rates, "learn": {"D": {"positive": True}, "f": case["options"]}} | posing
    Path("mine/equation").mkdir(parents=True)
    Path("mine/equation/own.yaml").write_text(yaml.safe_dump(text))
    write_csv(Path("data.csv"), table)
    words = [f"grid.boundary={case['boundary']}", f"grid.geometry={case['geometry']}", *case["keys"], *reading]
    words += ["data.condition=drug"] * (case["conditions"] == 2)
    light = ["ensemble.starts=2", "optimizer.steps=20"]

    done = command("train", "--config-dir", "mine", "equation=own", "data.path=data.csv", *words, *light, "out=run")
    assert done.status == 0, done.err
    assert upde.load("run").statements() == done.summary["statements"]
