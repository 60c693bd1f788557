import re
import subprocess
import sys
from pathlib import Path

import upde

ROOT = Path(__file__).parents[1]


def test_every_public_name_exists_and_is_documented():
    text = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    assert [
        name for name in upde.__all__ if not (getattr(upde, name).__doc__ and re.search(rf"\b{name}\b", text))
    ] == []


def test_using_upde_changes_no_global_state():
    script = """
import sys, upde
assert "torch" not in sys.modules
import matplotlib, torch
state = lambda: (torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist(),
    repr(matplotlib.rcParams))
before = state()
upde.plot.states(upde.steady_states(upde.AggregationDiffusion(upde.Torus(16), V=upde.Potential("sink"))))
upde.Kernel(upde.MLP())
assert state() == before
"""
    assert subprocess.run([sys.executable, "-c", script], env={"OMP_NUM_THREADS": "2"}).returncode == 0
