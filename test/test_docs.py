"""Every code block of the README and the manual runs, and the reference is up to date."""

import json
import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import openmdao.api as om
import pytest

from openmdao_atc.protocol.outcome import Status

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "openmdao_atc"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# These take minutes, so they run in their quick mode.
LONG = ("python examples/reproduce", "python examples/benchmark")


def text(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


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
    """A page's blocks share their names. The README's have a problem to work on.

    A block that begins with a comment like `# body.py` is that file, for later blocks to run.
    """
    names = {"__name__": __name__, "prob": om.Problem()}
    for language, block in blocks(page):
        if file := re.match(r"# (\w+\.py)\n", block):
            Path(file[1]).write_text(block, encoding="utf-8")
        elif language == "python":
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


def test_the_protocols_transcript_is_what_the_bare_element_answers():
    requests, replies = (re.findall(rf"^{mark} (.*\n)", text("teams.md"), re.M) for mark in "><")
    command = [sys.executable, ROOT / "examples" / "teams" / "bare_element.py"]
    done = subprocess.run(command, input="".join(requests), capture_output=True, text=True)
    assert replies
    assert list(map(json.loads, done.stdout.splitlines())) == list(map(json.loads, replies))


def test_the_protocol_has_every_field_that_either_side_reads():
    reading = r'\b(?:request|reply|own)\.(?!get)\w+\("(\w+)"'
    sources = (path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    fields = {f for code in sources if "protocol.wire" in code for f in re.findall(reading, code)}
    assert {"runs_left", "noise", "has_none"} <= fields
    assert [field for field in fields if f"`{field}`" not in text("teams.md")] == []


def test_every_status_has_its_row():
    assert [s for s in Status if f"| `{s}` |" not in text("exit-statuses.md")] == []


def test_the_architecture_hides_no_verb():
    verbs = re.findall(r"\n    def (\w+)", (PACKAGE / "protocol" / "element.py").read_text())
    assert verbs
    assert [verb for verb in verbs if f"`{verb}`" not in text("architecture.md")] == []


def test_the_architecture_names_every_package_and_only_files_that_exist():
    page = text("architecture.md")
    packages = [path.parent.name for path in PACKAGE.glob("*/__init__.py")]
    assert [name for name in packages if f"| `{name}` |" not in page] == []
    files = [path for top in (PACKAGE, ROOT / "test") for path in top.rglob("*.py")]
    named = re.findall(r"`([\w/]+\.py)`", page)
    assert [name for name in named if not any(path.match(name) for path in files)] == []
