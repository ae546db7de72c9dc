"""A team's process: team_script.py TEAM [FAULT WHEN TIMES]. It works in the current folder.

As a forced command it is `team_script.py TEAM ssh`, and the client names the folder and the fault.
"""

import ctypes
import os
import shlex
import signal
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))

from openmdao_atc import serve
from openmdao_atc.teams.team import Team
from problems import teams

name, *fault = sys.argv[1:]
if fault == ["ssh"]:
    folder, *fault = shlex.split(os.environ["SSH_ORIGINAL_COMMAND"])
    os.chdir(folder)
Path(f"{name}.{os.getpid()}.pid").touch()
print("Half a line before serve", end="", flush=True)
prob, inputs, outputs = getattr(teams, name)()
answer = Team.answer


def faulty(self, line):
    print("secret_own from Python")
    ctypes.CDLL(None).puts(b"secret_own from C")
    ctypes.CDLL(None).fflush(None)
    kind, when, times = fault or ("", "never", 0)
    is_due = f'"round": {when},'.encode() in line
    if is_due and len(list(Path().glob("*.fault"))) < int(times):
        Path(f"{os.getpid()}.fault").touch()
        if kind == "garble":
            return b'{"atc": 1, "inputs": "secret_own"}\n'
        if kind == "cut":
            reply = answer(self, line)
            return reply[: len(reply) // 2] + b"\xff\n"
        if kind == "hang":
            time.sleep(600)
        os.kill(os.getpid(), signal.SIGKILL)
    return answer(self, line)


Team.answer = faulty
serve(prob, inputs=inputs, outputs=outputs)
Path(f"{name}.result").write_text(repr(prob.get_val("f_own").item()))
