"""Measure our drivers beside all-in-one SLSQP and two other tools, on the same models.

Run `python examples/benchmark --help`.
"""
