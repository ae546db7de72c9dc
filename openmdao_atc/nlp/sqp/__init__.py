"""A filter SQP method, in named parts. `solver.py` puts them together."""
