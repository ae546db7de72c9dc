"""The first-order methods of the literature."""
