"""Near an optimum at the origin each round is like the last, only smaller. So try the origin."""

import numpy as np

from openmdao_atc.methods.joint_model import JointModel, Trial
from openmdao_atc.methods.progress import Progress

# A variable whose size has fallen to this share of its peak may be on its way to zero.
_DWINDLED = 1e-2


def at_origin(model: JointModel, trial: Trial, progress: Progress) -> Trial | None:
    """The trial with the variables that dwindle away put at zero, if that is no worse."""
    point = model.point + trial.step * model.sizes
    progress.peaks = np.maximum(progress.peaks, model.sizes)
    little = _DWINDLED * progress.peaks
    if not ((model.sizes < little) & (np.abs(point) < np.abs(model.point))).any():
        return None
    small = (np.abs(point) < little) & (model.joint.lower <= 0) & (model.joint.upper >= 0)
    step = np.where(small, -model.point / model.sizes, trial.step)
    if not (small.any() and (zeroed := model.attempt(step, zeroed=small))):
        return None
    before, after = (np.abs(model.joint.excess(t.values)) for t in (trial, zeroed))
    # An objective that rests on a violation is lower than it has a right to be.
    fair = trial.values[0] + 10 * np.abs(progress.weights) @ before
    if (after - before) @ (1 / model.row_sizes) > 0 or zeroed.values[0] > fair:
        return None
    if None in model.state.elements.linearize([sample.x for sample in zeroed.samples]):
        progress.peaks = np.where(small, model.sizes, progress.peaks)
        return None
    progress.clear_filter()
    return zeroed
