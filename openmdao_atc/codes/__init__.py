"""A code that has only values: its noise, its difference steps, and a model of it nearby."""
