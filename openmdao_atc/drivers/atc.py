"""Analytical target cascading."""

from openmdao_atc.decomposition.hierarchy import find_parents
from openmdao_atc.decomposition.layout import Layout
from openmdao_atc.decomposition.links import Linkage, along_tree, link
from openmdao_atc.drivers.base import CoordinationDriver
from openmdao_atc.model.structure.description import Structure


class ATCDriver(CoordinationDriver):
    """Analytical target cascading (Kim, Michelena, Papalambros and Jiang, 2003).

    The elements form a tree. A parent sets targets and its children respond. Siblings agree
    through their nearest common ancestor.

    Parameters
    ----------
    **kwargs
        Any of the driver's options.
    """

    _kind = "ATCDriver"
    _structural_options = (*CoordinationDriver._structural_options, "hierarchy")

    def _declare_options(self) -> None:
        super()._declare_options()
        self.options.declare(
            "hierarchy",
            None,
            types=dict,
            allow_none=True,
            desc="A dict of parent element to its children. What it leaves open is inferred from "
            "the links. Values may flow both up and down.",
        )

    def _link(self, structure: Structure, layout: Layout) -> Linkage:
        parents = find_parents(structure, layout, self.options["hierarchy"])
        return link(structure, layout, along_tree(parents), parents)
