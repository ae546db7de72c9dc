"""One round: the elements solve, and the method updates."""

from openmdao_atc.coordination.run import Run
from openmdao_atc.methods.base import ASYNCHRONOUS, Method
from openmdao_atc.methods.published.asynchronous import solve_asynchronously
from openmdao_atc.methods.schedules import waves
from openmdao_atc.methods.second_order.together import with_curvatures
from openmdao_atc.numerics.arrays import largest
from openmdao_atc.numerics.sample import Sample
from openmdao_atc.protocol.network import COORDINATOR


def solve_round(run: Run, method: Method) -> None:
    state = run.state
    state.round += 1
    run.team.rebalance(state.round)
    run.free_copies()
    if method.schedule == ASYNCHRONOUS:
        solve_asynchronously(run.team, state, method)
    else:
        _solve_in_waves(run, method)
    method.update(state)
    run.team.end_round()


def _solve_in_waves(run: Run, method: Method) -> None:
    state, team = run.state, run.team
    for wave in waves(state, method.schedule, method._inner_tolerance(state)):
        replies = _solve_wave(run, method, wave)
        if state.coordinator:  # It takes an element back from a start that has no derivatives.
            replies = [visited or [state.samples[e]] for e, visited in zip(wave, replies)]
        for e, visited in zip(wave, team.require(replies, wave)):
            state.moved[e] = largest(visited[-1].x - state.samples[e].x)
            state.accept(e, visited)
        for e in wave:
            state.settle(e)
        if state.network.coupler is not None:
            _update_coupler(run, state.network.coupler, follows=state.coordinator is None)
    state.settle(COORDINATOR)


def _solve_wave(run: Run, method: Method, wave: list[int]) -> list[list[Sample] | None]:
    state, team = run.state, run.team
    requests = with_curvatures(team, {e: method._request(state, e) for e in wave})
    return team.each(lambda e: team.solve_here(e, requests[e], state.round), wave)


def _update_coupler(run: Run, coupler: int, follows: bool) -> None:
    """Evaluate the coupling functions. Outside a joint model, they follow the elements."""
    state, tied = run.state, run.state.network.tied
    x = state.values[state.network.responses[tied]] if follows else state.samples[coupler].x
    linearized = run.plan.uses_gradients(coupler)
    [sample] = run.team.each(lambda e: run.team.sample(e, x, linearized), [coupler])
    if sample:
        state.accept(coupler, [sample])
        if follows and linearized:  # Only for the record: the prices that the ties would have.
            state.multipliers[tied] = -sample.relaxed_gradient(state.penalty(coupler))
