"""The elements: each solves its own relaxed subproblem."""
