"""Scripts that each run as one team, in a process of their own."""
