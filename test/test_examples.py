"""Every script of the gallery runs as a user would run it, and reaches the all-in-one optimum."""

import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted(ROOT.glob("examples/*.py"))
NEEDS = {"programme": "dymos", "trajectory": "dymos", "wing": "openaerostruct"}
OPTIMA = re.compile(r"^decomposed optimum: (\S+)\nall-in-one optimum: (\S+)$", re.M)
ENUMERATED = re.compile(r"^cost (\S+), and by enumeration (\S+)$", re.M)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_the_example_reaches_the_all_in_one_optimum(script, tmp_path):
    if script.stem in NEEDS and not find_spec(NEEDS[script.stem]):
        pytest.skip(f"needs {NEEDS[script.stem]}")
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    done = subprocess.run(
        [sys.executable, script],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
        timeout=300,
    )

    assert done.returncode == 0, done.stderr
    pairs = OPTIMA.findall(done.stdout) + ENUMERATED.findall(done.stdout)
    assert pairs, done.stdout
    assert done.stdout.count("SUCCESS after") == len(pairs), done.stdout
    for decomposed, all_in_one in pairs:
        assert float(decomposed) == pytest.approx(float(all_in_one), rel=1e-5)


def test_the_gallery_lists_every_script():
    page = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    assert set(re.findall(r"python examples/(\w+\.py)", page)) == {s.name for s in SCRIPTS}
