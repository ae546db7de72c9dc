"""Network target coordination."""

from dataclasses import replace

from openmdao_atc.coordination.plan import Plan
from openmdao_atc.decomposition.layout import Layout
from openmdao_atc.decomposition.links import Linkage, link, through_master
from openmdao_atc.drivers.base import CoordinationDriver
from openmdao_atc.errors import SetupError
from openmdao_atc.methods import Consensus, Method
from openmdao_atc.methods.schedules import ASYNCHRONOUS
from openmdao_atc.model.structure.description import Structure


class NTCDriver(CoordinationDriver):
    """Network target coordination (Wang, 2012).

    The elements are peers, and each link is a consensus among the elements that hold it.

    Parameters
    ----------
    **kwargs
        Any of the driver's options.
    """

    _kind = "NTCDriver"

    def _declare_options(self) -> None:
        super()._declare_options()
        self.options.declare(
            "asynchronous",
            False,
            types=bool,
            desc="Elements go on without waiting for the slowest. The method is then `consensus`.",
        )

    def _wanted_method(self, plan: Plan) -> Method:
        asynchronous = self.options["asynchronous"]
        method = super()._wanted_method(plan)
        if asynchronous and self.options["method"] == "auto":
            method = Consensus()
        if asynchronous and not isinstance(method, Consensus):
            raise SetupError(
                f"the method '{method.name}' waits for all elements, so it can't be asynchronous. "
                "The method that fits is 'consensus'."
            )
        return replace(method, schedule=ASYNCHRONOUS) if asynchronous else method

    def _link(self, structure: Structure, layout: Layout) -> Linkage:
        return link(structure, layout, through_master)
