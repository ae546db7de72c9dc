"""Network target coordination."""

from openmdao_atc.decomposition.layout import Layout
from openmdao_atc.decomposition.links import Linkage, link, through_master
from openmdao_atc.drivers.base import CoordinationDriver
from openmdao_atc.model.structure import Structure


class NTCDriver(CoordinationDriver):
    """Network target coordination (Wang, 2012).

    The elements are peers, and each link is a consensus among the elements that hold it.

    Parameters
    ----------
    **kwargs
        Any of the driver's options.
    """

    _kind = "NTCDriver"
    _gradient_free_method = "consensus"

    def _link(self, structure: Structure, layout: Layout) -> Linkage:
        return link(structure, layout, through_master)
