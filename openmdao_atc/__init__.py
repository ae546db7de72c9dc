"""Decomposition-based design optimization for OpenMDAO."""

from openmdao_atc.drivers.alc import ALCDriver
from openmdao_atc.drivers.atc import ATCDriver
from openmdao_atc.drivers.ntc import NTCDriver
from openmdao_atc.reporting.plugin import register as _register_report
from openmdao_atc.reporting.recording import read_history
from openmdao_atc.teams.element import PrivateElement
from openmdao_atc.teams.server import serve
from openmdao_atc.verification.verify import verify

__all__ = [
    "ALCDriver",
    "ATCDriver",
    "NTCDriver",
    "PrivateElement",
    "read_history",
    "serve",
    "verify",
]
__version__ = "0.1.0"

_register_report()
