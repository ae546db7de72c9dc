"""Every code block of the README and the manual runs, and the reference is up to date."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import problems

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# These take minutes, so they run in their quick mode.
LONG = ("python examples/reproduce", "python examples/benchmark")


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def run_command(line):
    if line.startswith("python3 -m venv"):  # .ci/run runs these, since they install and test.
        return
    words = shlex.split(line, comments=True)
    if line.startswith(LONG):
        words = [*words, "--quick", *(["--jobs", "1"] if "reproduce" in line else [])]
    words = [str(ROOT / word) if word.startswith("examples/") else word for word in words]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(words, env={**os.environ, "PATH": path}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_code_blocks_run(page):
    """A page's blocks share their names. The README's has a problem to assign its driver to."""
    names = {"__name__": __name__, "prob": problems.sellar().setup()}
    for language, block in blocks(page):
        if language == "python":
            exec(compile(block, str(page), "exec", dont_inherit=True), names)
        else:
            for line in block.splitlines():
                run_command(line)


def test_the_reference_is_what_the_code_generates():
    script = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["render"](), (
        "run docs/make_reference.py"
    )


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [p.name for p in PAGES[1:] if p.stem != "index" and f"docs/{p.name}" not in readme] == []
