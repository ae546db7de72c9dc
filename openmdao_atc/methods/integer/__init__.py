"""A search over choices, in which each trial is a run of one of the other methods."""
