"""What the check has found in the whole model, in the user's names."""

import numpy as np

from openmdao_atc.model.derivatives.differences import Differenced
from openmdao_atc.model.derivatives.suspects import Suspect
from openmdao_atc.model.execution.view import Model
from openmdao_atc.model.execution.whole import Whole
from openmdao_atc.nlp.check.evidence import Evidence
from openmdao_atc.nlp.check.finding import Finding, NoiseFloor
from openmdao_atc.nlp.check.inquiry import Inquiry
from openmdao_atc.nlp.check.tolerances import MOST_ERROR, MOST_ERROR_OF_LIMIT
from openmdao_atc.numerics.arrays import largest

# Most names listed of each kind.
_LISTED = 8
_MORE_DIGITS = "Let that code give more digits, or tighten its solver."


def listing(names: list[str]) -> str:
    names = [f"'{name}'" for name in dict.fromkeys(names)]
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more


def describe(whole: Whole, finding: Finding) -> str:
    if finding.hidden:
        return (
            f"The model's values depend on {listing([whole.names[k] for k in finding.hidden])}, "
            "but its derivatives say that they don't. Declare the missing partial, or take a "
            "longer difference step: check_partials shows the numbers."
        )
    evidence = finding.evidence
    message = f"Checked on the whole model: violation {evidence.violation:.0e}"
    limit = f"(limit {evidence.violation_allowed:.0e})"
    if finding.floor:
        return f"{message} beyond the noise {limit}. {_accuracy(whole, finding, finding.floor)}"
    message += f" {limit}, optimality {finding.optimality:.0e} (limit {evidence.allowed:.0e})."
    if not evidence.is_feasible:
        return f"{message} The design is infeasible: {_worst_violation(whole, evidence)}."
    return message if finding.passes else f"{message} {_what_could_gain(whole, finding.inquiry)}"


def describe_conflict(whole: Whole, finding: Finding) -> str:
    """Empty if none was shown."""
    conflict, evidence = finding.conflict, finding.evidence
    if not conflict:
        return ""
    names = ["", *whole.structure.constraints.names]
    words = f"the constraints {listing([names[row] for row in conflict.rows])}"
    if conflict.bounds.size:
        words += f" and the bounds of {listing([whole.names[k] for k in conflict.bounds])}"
    weights = 1.0 * np.isin(np.arange(len(names)), conflict.rows)
    effects = weights @ abs(evidence.base.jacobian) * evidence.lengths
    movers = listing([whole.names[k] for k in np.argsort(-effects) if effects[k] > 0])
    return f"{words}, however {movers} may move" if movers else words


def describe_suspects(suspects: list[Suspect]) -> str:
    pairs = [
        f"of '{s.of}' with respect to '{s.wrt}' in '{s.leaf.path or 'the model'}'"
        for s in suspects[:_LISTED]
    ]
    advice = "Correct it: check_partials shows the numbers."
    if all(isinstance(suspect.leaf, Differenced) for suspect in suspects):
        advice = "That is a difference of approx_totals, which needs another step."
    return f"The model's values contradict the partial {', and that '.join(pairs)}. {advice}"


def noise_in_loops(model: Model) -> str:
    """A sentence to append. Empty if no loop has a noisy code."""
    found = model.ranks.exchange("noisy loops", model.codes.noisy_in_loops())
    if not (names := listing(sorted(set().union(*found)))):
        return ""
    return f" No loop can settle more finely than the noise of {names} in it. {_MORE_DIGITS}"


def _accuracy(whole: Whole, finding: Finding, floor: NoiseFloor) -> str:
    inquiry = finding.inquiry
    advice = f" {_MORE_DIGITS}" if floor.is_reached and not finding.passes else ""
    if not floor.is_reached or (inquiry.failure and finding.optimality == np.inf):
        return _what_could_gain(whole, inquiry) + (
            (advice and noise_in_loops(whole.model)) or advice
        )
    if floor.obscures_limits:
        weights = 1.0 * (floor.error_bounds == floor.error_bounds.max())
        name = whole.structure.constraints.names[floor.error_bounds.argmax() - 1]
        effect = (
            f"leaves the constraint '{name}' in doubt by {largest(floor.error_bounds):.0e} of its "
            f"scale (limit {MOST_ERROR_OF_LIMIT:.0e})"
        )
    else:
        # Functions without a multiplier only break a tie.
        tie = 1e-9 / np.maximum(finding.evidence.row_scales, 1e-150)
        weights = np.abs(inquiry.bound.weights) + tie
        effect = (
            f"limits the objective's accuracy to {finding.optimality:.0e} (limit {MOST_ERROR:.0e})"
        )
    code = max(whole.noises, key=lambda name: float(weights @ whole.noises[name]))
    return f"The noise of {whole.model.codes.blamed(code)} {effect}.{advice}"


def _worst_violation(whole: Whole, evidence: Evidence) -> str:
    if largest(evidence.bound_violations) > largest(evidence.violations):
        return f"'{whole.names[evidence.bound_violations.argmax()]}' is out of its bounds"
    row, names = evidence.violations.argmax(), ["", *whole.structure.constraints.names]
    words = f"'{names[row]}' is violated by {abs(evidence.signed_violations[row]):.3g}"
    code = max(whole.noises, key=lambda name: whole.noises[name][row], default=None)
    if code is not None and (noise := whole.noises[code][row]) > 0:
        words += (
            f", and the noise of {whole.model.codes.blamed(code)} moves it by up to {noise:.1g}"
        )
    return words


def _what_could_gain(whole: Whole, inquiry: Inquiry) -> str:
    shares, evidence = inquiry.bound.shares, inquiry.evidence
    if inquiry.better is not None:
        moves = np.abs(inquiry.better - evidence.base.x)
        shares = moves * np.abs(inquiry.bound.weights @ evidence.base.jacobian)
        if shares.sum() < 0.1 * inquiry.seen_gain:  # The slopes had no part in it.
            shares = moves / np.maximum(evidence.extent.travel, 1e-300)
    if not shares.any():
        return "A constraint with a large multiplier is not met closely enough."
    order = np.argsort(-shares)
    movers = listing([whole.names[k] for k in order if shares[k] >= 0.01 * shares.max()])
    if inquiry.better is not None:
        return (
            f"The design is not optimal: moving {movers} lowers the scaled objective by "
            f"{inquiry.seen_gain:.3g} or more. Go on optimizing from here."
        )
    if inquiry.failure:
        return f"The objective may fall if {movers} move, but then {inquiry.failure}."
    return f"The objective may still fall if {movers} move: go on optimizing from here."
