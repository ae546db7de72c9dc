"""Tell a driver which total derivatives are zero."""

from openmdao.core.driver import Driver

from openmdao_atc.numerics.triplets import Triplets


def declare_sparsity(driver: Driver, patterns: dict[str, dict[str, Triplets]]) -> None:
    """By constraint and design variable, for the next run. Only pyOptSparse uses it."""
    driver._total_jac_sparsity = {
        constraint: {name: (own.rows, own.columns, own.shape) for name, own in blocks.items()}
        for constraint, blocks in patterns.items()
    }
