import csv
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import upde

STORED = Path(__file__).parent / "format1"
NAMES = ("=cmd()", "<script>document.title='x'</script>", r"$\undefined$ 密度", "_a" * 60)


@pytest.fixture(scope="module")
def folder(noisy_fit, tmp_path_factory):
    profiles = tuple(replace(profile, name=name) for profile, name in zip(noisy_fit.data.profiles, NAMES, strict=True))
    fit = replace(noisy_fit, data=replace(noisy_fit.data, profiles=profiles, axis_names=("$^$",), notes=NAMES))
    return upde.save(fit, tmp_path_factory.mktemp("saved") / "run")


def test_a_moved_folder_gives_the_whole_fit_back(folder, noisy_fit, tmp_path):
    fit = upde.load(shutil.copytree(folder, tmp_path / "elsewhere"))
    assert (str(fit), fit.data.names) == (str(noisy_fit), list(NAMES))
    assert np.array_equal(fit.functions["W"].upper, noisy_fit.functions["W"].upper)
    assert np.array_equal(fit.ensemble.weights, noisy_fit.ensemble.weights)
    for name, table in fit.model.tabulate().items():
        np.testing.assert_allclose(table, noisy_fit.model.tabulate()[name], atol=1e-13)


def test_newer_damaged_and_pickled_folders_are_refused(tmp_path):
    copy = shutil.copytree(STORED, tmp_path / "copy")
    np.savez(copy / "fit.npz", description=np.array([print], dtype=object))
    with pytest.raises(upde.InputError, match="damaged"):
        upde.load(copy)
    (copy / "summary.json").write_text(json.dumps({"format": 7}))
    with pytest.raises(upde.InputError, match="format 7"):
        upde.load(copy)
    with pytest.raises(upde.InputError, match="not a run folder"):
        upde.load(tmp_path)


def test_names_stay_text(folder):
    html = (folder / "report.html").read_text(encoding="utf-8")
    assert "<script" not in html
    assert "&lt;script&gt;" in html
    assert (
        next(csv.DictReader((folder / "profiles.csv").read_text(encoding="utf-8").splitlines()))["profile"] == "'=cmd()"
    )


def test_the_report_begins_with_the_answer_and_needs_no_other_file(folder):
    html = (folder / "report.html").read_text(encoding="utf-8")
    headings = re.findall(r"<h[12]>(.*?)</h", html)
    assert headings[:3] == [
        "The individuals attract each other. The data determine W.",
        "What to measure next",
        "The estimates",
    ]
    assert "state of height" not in html
    assert set(re.findall(r'(?:src|href)="(.{10})', html)) == {"data:image"}


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_report_fits_a_phone_in_chromium(folder, tmp_path):
    page = tmp_path / "phone.html"
    page.write_text(
        f'<iframe width="360" height="9000" src="{(folder / "report.html").as_uri()}" '
        'onload="const d = this.contentDocument;'
        "document.title = [d.documentElement.scrollWidth <= 360, d.images.length,"
        '[...d.images].every(image => image.naturalWidth > 0), d.title].join()"></iframe>'
    )
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", "--allow-file-access-from-files"]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", *["--no-sandbox"] * (os.geteuid() == 0)]
    done = subprocess.run(
        ["chromium", *flags, "--dump-dom", page.as_uri()], capture_output=True, text=True, timeout=120
    )
    pictures = (folder / "report.html").read_text(encoding="utf-8").count("<img ")
    assert pictures > len(NAMES)
    assert f"<title>true,{pictures},true,upde report</title>" in done.stdout
