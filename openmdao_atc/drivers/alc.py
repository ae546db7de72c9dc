"""Augmented Lagrangian coordination."""

from openmdao_atc.decomposition.layout import Layout
from openmdao_atc.decomposition.links import Linkage, directly, link, through_master
from openmdao_atc.drivers.base import CoordinationDriver
from openmdao_atc.model.structure.description import Structure


class ALCDriver(CoordinationDriver):
    """Augmented Lagrangian coordination (Tosserams, Etman and Rooda, 2008).

    The links may form any graph. Objectives and constraints that span several elements are
    relaxed as coupling functions: each element sees them with the others' values held fixed.

    Parameters
    ----------
    **kwargs
        Any of the driver's options.
    """

    _kind = "ALCDriver"
    _structural_options = (*CoordinationDriver._structural_options, "master")
    _relaxes_coupling = True

    def _declare_options(self) -> None:
        super()._declare_options()
        self.options.declare(
            "master",
            True,
            types=bool,
            desc="`True` puts a master copy of each link in the centre, so that linked elements "
            "can solve at once. `False` links the elements directly.",
        )

    def _link(self, structure: Structure, layout: Layout) -> Linkage:
        return link(structure, layout, through_master if self.options["master"] else directly)
