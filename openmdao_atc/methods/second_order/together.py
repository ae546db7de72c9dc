"""Fit the curvatures of small elements at once, ahead of their solves. One by one, that would be
a third of the time of a run with many."""

from dataclasses import replace

import numpy as np

from openmdao_atc.numerics.arrays import join
from openmdao_atc.numerics.curvature import estimate
from openmdao_atc.numerics.secants import Secants, alike
from openmdao_atc.protocol.executor import Executor
from openmdao_atc.protocol.request import Request


def with_curvatures(executor: Executor, requests: dict[int, Request]) -> dict[int, Request]:
    """Only requests that come with multipliers can have theirs before the solve."""
    able = [e for e, r in requests.items() if r.multipliers is not None and r.history]
    sets = alike([requests[e].history for e in able])
    chosen = sorted(able[k] for own in sets if len(own) > 1 for k in own)
    if not chosen:
        return requests
    firsts = executor.send("sample", {e: (requests[e].start, True) for e in chosen})
    ready = [(e, requests[e], first) for e, first in firsts.items() if first]
    histories, found = [request.history_to(first) for _, request, first in ready], dict(requests)
    for own in alike(histories):
        elements, posed, samples = zip(*(ready[k] for k in own))
        sizes = join(np.broadcast_to(request.sizes, request.start.size) for request in posed)
        weights = join(r.weights(r.multipliers, s.slots) for r, s in zip(posed, samples))
        curvatures = estimate(Secants([histories[k] for k in own], sizes), weights)
        found |= {e: replace(r, curvature=c) for e, r, c in zip(elements, posed, curvatures)}
    return found
