"""Nonlinear programs: one SQP method and one check. Nothing here knows of elements or links."""
