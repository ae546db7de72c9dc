"""Decomposition-based design optimization for OpenMDAO."""

from openmdao_atc.drivers.alc import ALCDriver
from openmdao_atc.drivers.atc import ATCDriver
from openmdao_atc.drivers.ntc import NTCDriver

__all__ = ["ALCDriver", "ATCDriver", "NTCDriver"]
