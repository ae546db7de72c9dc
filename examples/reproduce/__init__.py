"""Rerun the published experiments, and print our figures beside the papers'.

Run `python examples/reproduce --help`. The results are discussed in `docs/published-results.md`.
"""
