"""Call the `guess_nonlinear` methods that a solver above the cut would have called."""

import openmdao.api as om

from openmdao_atc.executors.ranks import Ranks
from openmdao_atc.model.execution.view import Model
from openmdao_atc.model.structure.description import Node
from openmdao_atc.model.structure.sequence import lineage
from openmdao_atc.numerics.arrays import Indices, Vector


class Guesser:
    def __init__(self, model: Model, nodes: list[Node], states: Indices) -> None:
        self.wiring, self.states = model.wiring, states
        runners = (model.runner(node) for node in nodes)
        self._own = [r for r in runners if not r.block and any(s._has_guess for s in r.systems)]
        above = {
            n.path: n
            for node in nodes
            for n in lineage(model.structure, node.path)
            if n is not node
        }
        self._groups = [
            model.runner(above[path])
            for path in sorted(above.keys() & model.wiring.systems.keys(), reverse=True)
            if type(model.wiring.systems[path]).guess_nonlinear is not om.Group.guess_nonlinear
        ]

    def guess(self, crew: Ranks) -> None:
        self.wiring.take_in(crew.gather("guesses", self._guess_here))

    def _guess_here(self) -> tuple[Indices, Vector]:
        wiring = self.wiring
        for runner in self._own:
            runner.feed()
            with runner.scaled():
                runner.systems[0]._guess_nonlinear()
            wiring.pull(runner.outputs)
        states = wiring.here(self.states)
        for runner in self._groups:
            # The Group reaches beyond this element, so only the guesses for our states are kept.
            with runner.undone():
                runner.feed()
                [group] = runner.systems
                arguments = [group._inputs, group._outputs, group._residuals]
                if group._discrete_inputs or group._discrete_outputs:
                    arguments += [group._discrete_inputs, group._discrete_outputs]
                group.guess_nonlinear(*arguments)
                wiring.pull(states)
                guessed = wiring.outputs[states]
            wiring.outputs[states] = guessed
        return states, wiring.outputs[states]
