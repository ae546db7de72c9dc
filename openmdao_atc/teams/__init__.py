"""A team's own problem as an element, in this process or in another."""
