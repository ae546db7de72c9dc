"""Every decision about how large a variable, a function or the objective is."""
