"""Six panels choose their material and their plies, and agree on the pitch of their ribs.

Each panel has 27 options, so there are 387 million combinations. Each tries only its own.
"""

from openmdao_atc import ATCDriver
from problems.catalogues import MATERIALS, panels

wing_box = panels(6)
prob = wing_box.build()
# The plies are integer discrete inputs with bounds, which need no list.
prob.driver = ATCDriver(choices={f"panel{k}.material": list(MATERIALS) for k in range(6)})
prob.setup()
result = prob.run_driver()

for k in range(6):
    print(
        f"panel{k}: {prob.get_val(f'panel{k}.plies')} plies of", prob.get_val(f"panel{k}.material")
    )
print(f"cost {prob.get_val('cost').item():.3f}, and by enumeration {wing_box.optimum:.3f}")
assert result.success
