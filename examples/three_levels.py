"""A boatyard sets targets for its pack team, and that team for its cell supplier.

Each level sees only the links of the one below, and each gets a report of its own.
"""

from openmdao_atc import ATCDriver, PrivateElement
from problems.supply_chain import CELL_LINKS, PACK_LINKS, all_in_one, boat, cells, pack

supplier = cells(name="cells", reports=["atc"])
team = pack(PrivateElement(supplier, *CELL_LINKS), name="pack", reports=["atc"])
yard = boat(PrivateElement(team, *PACK_LINKS), name="yard", reports=["atc"])
yard.driver = ATCDriver()
yard.setup().run_driver()

for prob in (yard, team, supplier):
    print(prob.get_reports_dir() / "atc_report.html")
print(f"decomposed optimum: {yard.driver.history.final_objective:.6f}")
print(f"all-in-one optimum: {all_in_one():.6f}")
