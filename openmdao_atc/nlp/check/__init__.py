"""The check: is a point of a nonlinear program a feasible local minimum? See `check.py`."""
