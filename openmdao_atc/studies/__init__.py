"""Optimizations beside the run: what a constraint can attain, and trade-off curves."""
