"""The scales and origins of the joint program's variables and functions."""
