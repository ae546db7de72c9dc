"""Call the `guess_nonlinear` methods that a solver above the cut would have called."""

import openmdao.api as om

from openmdao_atc.model.sequence import lineage
from openmdao_atc.model.structure import Node
from openmdao_atc.model.view import Model
from openmdao_atc.numerics.arrays import Indices


class Guesser:
    def __init__(self, model: Model, nodes: list[Node], states: Indices) -> None:
        wiring = self.wiring = model.wiring
        self.states = states
        systems = [wiring.systems[node.path] for node in nodes]
        self._systems = [(s, wiring.feeder(s)) for s in systems if s._has_guess]
        above = {n.path for node in nodes for n in lineage(model.structure, node.path) if n != node}
        self._groups = [
            (group, wiring.feeder(group))
            for group in (wiring.systems[path] for path in sorted(above, reverse=True))
            if type(group).guess_nonlinear is not om.Group.guess_nonlinear
        ]

    def guess(self) -> None:
        for system, feed in self._systems:
            feed()
            with system._scaled_context_all():
                system._guess_nonlinear()
        for group, feed in self._groups:
            # The Group reaches beyond this element, so only the guesses for our states are kept.
            inputs, outputs = group._inputs.asarray(), group._outputs.asarray()
            before = inputs.copy(), outputs.copy()
            feed()
            arguments = [group._inputs, group._outputs, group._residuals]
            if group._discrete_inputs or group._discrete_outputs:
                arguments += [group._discrete_inputs, group._discrete_outputs]
            group.guess_nonlinear(*arguments)
            guessed = self.wiring.outputs[self.states]
            inputs[:], outputs[:] = before
            self.wiring.outputs[self.states] = guessed
