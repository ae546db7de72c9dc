"""Decomposition-based design optimization for OpenMDAO."""

from openmdao_atc.drivers.atc import ATCDriver

__all__ = ["ATCDriver"]
