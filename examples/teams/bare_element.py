"""A private element with neither OpenMDAO nor this package: it only answers targets.

A spring of stiffness `k` costs `(k - 3)^2`, and has the mass `2 k`. docs/teams.md has the protocol.
"""

import json
import sys

for line in sys.stdin:
    request = json.loads(line)
    if request["ask"] == "describe":
        outputs = [{"name": "k", "value": [3.0]}, {"name": "spring_mass", "value": [6.0]}]
        reply = {"outputs": outputs, "has_objective": True}
    elif request["ask"] == "solve":
        # Minimize the cost plus v (t - y) + (w (t - y))^2 for each output y = slope * k.
        links = list(zip([1, 2], request["targets"], request["multipliers"], request["weights"]))
        pull = sum(slope * (v / 2 + w**2 * t) for slope, t, v, w in links)
        k = (3 + pull) / (1 + sum((slope * w) ** 2 for slope, _, _, w in links))
        reply = {"outputs": [k, 2 * k], "objective": (k - 3) ** 2}
    else:
        reply = {"error": "unknown request"}
    print(json.dumps({"atc": 1, **reply}), flush=True)
