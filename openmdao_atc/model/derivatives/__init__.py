"""Partial and total derivatives, however the model gives them."""
