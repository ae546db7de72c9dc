"""What the check allows. The manual states these numbers."""

#: In multiples of `tol`: the relative gain that may remain, and the relative violation. That is
#: larger, since a model amplifies the inconsistency that a run has left.
GAIN_ALLOWED, VIOLATION_ALLOWED = 3.0, 10.0
#: Under noise, the largest error bounds: relative to the objective, and to a constraint's scale.
MOST_ERROR, MOST_ERROR_OF_LIMIT = 1e-2, 1e-3
