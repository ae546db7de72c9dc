"""The resident memory of this process, in MiB."""

import math
import re
from pathlib import Path


def _status(field: str) -> float:
    # getrusage won't do: its peak starts from that of the process that started this one.
    status = Path("/proc/self/status")
    found = re.search(rf"{field}:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return int(found[1]) / 1024 if found else math.nan


def resident() -> float:
    return _status("VmRSS")


def peak() -> float:
    return _status("VmHWM")
