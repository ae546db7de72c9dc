"""Measure our drivers beside all-in-one optimizers and other tools, on the same models.

Run `python examples/benchmark --help`.
"""
