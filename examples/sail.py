"""A flexible sail in two winds: distributed, matrix-free solvers in a ParallelGroup.

The model is in problems/sails.py. With petsc4py, run it as `mpiexec -n 2 python sail.py` too: each
wind is then optimized on the ranks that OpenMDAO has given it.
"""

import problems
from openmdao_atc import ATCDriver

case = problems.sails(points=2, cells=20_000)

prob = case.setup(ATCDriver())
prob.run_driver()
reference = case.solve_all_in_one()
optima = problems.objective(prob), problems.objective(reference)

if prob.comm.rank == 0:
    print()
    for name, element in prob.driver.history.elements.items():
        print(
            f"{name}: {element.gradients[-1]} gradients, by {element.linear_solves[-1]} linear "
            f"solves and {element.products[-1]} products"
        )
    print(f"\ndecomposed optimum: {optima[0]:.6f}")
    print(f"all-in-one optimum: {optima[1]:.6f}")
