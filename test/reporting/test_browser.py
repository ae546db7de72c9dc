"""The report and the coordination N2, as a browser shows them."""

import json
import os
import re
import shutil
import subprocess
import tempfile
import threading
from dataclasses import dataclass
from html import unescape
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import openmdao.api as om
import pytest

from helpers import model, run
from openmdao_atc.reporting.page import write_report

CHROMIUM = shutil.which("chromium")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="there is no chromium on PATH")

NAME = """<script>console.error("name's")</script>"""
DESCRIPTION = """</script><script>console.error('text')</script> <i>"quoted"</i>"""
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--enable-logging=stderr",
    "--virtual-time-budget=5000",
    "--window-size=1400,900",
    "--dump-dom",
]
# The N2 shows a description only in the panel that follows the pointer.
POINT_AT_OUTPUT = """<script>setTimeout(() => {
  document.querySelector('#info-button').dispatchEvent(new MouseEvent('click', {bubbles: true}));
  const node = [...document.querySelectorAll('#tree g')].findLast(
    g => g.__data__?.name?.startsWith('%s') && g.__data__.type == 'output');
  for (const type of ['mouseenter', 'mouseover'])
    node.dispatchEvent(new MouseEvent(type, {bubbles: true}));
}, 3000)</script>"""


@dataclass
class Visit:
    text: str
    console: list[str]
    requests: list[str]


def visit(path):
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        log = Path(folder, "net.json")
        command = [CHROMIUM, *FLAGS, f"--user-data-dir={folder}", f"--log-net-log={log}"]
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            command.append("--no-sandbox")
        command.append(path.resolve().as_uri())
        done = subprocess.run(
            command, capture_output=True, encoding="utf-8", timeout=120, check=True
        )
        events = [event.get("params", {}) for event in json.loads(log.read_text())["events"]]
    # Chromium's own requests have no origin. Those of a file have the origin "null".
    requests = [
        e["url"] for e in events if "url" in e and e.get("initiator") in ("null", "file://")
    ]
    shown = re.sub(r"<(script|style)\b.*?</\1>", "", done.stdout, flags=re.DOTALL)
    text = unescape(re.sub(r"""<(?:"[^"]*"|[^">])*>""", "\n", shown))
    return Visit(text, re.findall(r":CONSOLE\b.*", done.stderr), requests)


@pytest.fixture
def driver():
    source = om.ExecComp(["y = 2 * x", "fa = (x - 1)**2"], y={"desc": DESCRIPTION})
    prob = model({"a": source, "b": "fb = (y - 3)**2"}, {"x": (0.5, -10, 10)}, ("fa", "fb"))
    assert run(prob, subsystems={"plain": "b", NAME: "a"}).success
    return prob.driver


def test_the_checks_see_errors_requests_and_markup():
    with HTTPServer(("127.0.0.1", 0), SimpleHTTPRequestHandler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/picture.png"
        path = Path("faulty.html")
        path.write_text(f'<p>{NAME}</p><img src="{url}"><script>missing()</script>')
        try:
            seen = visit(path)
        finally:
            server.shutdown()
    assert url in seen.requests
    assert any("name's" in line for line in seen.console)
    assert any("ReferenceError" in line for line in seen.console)
    assert NAME not in seen.text


def test_report(driver):
    path = Path("report.html")
    write_report(driver.history, path)
    seen = visit(path)
    assert (seen.console, seen.requests) == ([], [])
    for content in (
        "SUCCESS after",
        "Target sheets",
        "Hierarchy",
        "Multiplier",
        "Gradients",
        NAME,
        DESCRIPTION,
    ):
        assert content in seen.text


@pytest.mark.parametrize(
    ("output", "shown"),
    [("y:response", DESCRIPTION), ("solves", NAME)],
    ids=["description", "name"],
)
def test_coordination_n2(driver, output, shown):
    path = Path("n2.html")
    om.n2(driver.coordination, outfile=str(path), show_browser=False)
    with path.open("a") as file:
        file.write(POINT_AT_OUTPUT % output)
    seen = visit(path)
    assert (seen.console, seen.requests) == ([], [])
    # OpenMDAO allows only letters, digits and underscores in a system's name.
    for content in ("coordinator", "plain", "script_console_error_name_s_script", "y:target"):
        assert content in seen.text
    assert shown in seen.text
