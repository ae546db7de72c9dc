"""The one loop that all drivers and methods share, and the check on the whole model."""
