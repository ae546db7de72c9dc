"""Every tuned number of `second_order`. Lengths are in sizes, and gains and prices in levels."""

import numpy as np

# The trust region.

# Limits on a step, in sizes.
FIRST_RADIUS, SMALLEST_RADIUS, LARGEST_RADIUS = 0.5, 1e-8, 4.0

# The step and its acceptance.

# In levels: what the QP pays for a row that it leaves unmet, beyond ten times the last price.
ELASTIC_PENALTY = 1e3
# The factor by which that is raised where it proves too low, and its limit.
STEERING, HIGHEST_PENALTY = 100.0, 1e10
# Where the rows can't all be met, the step mends this share of what it could, which leaves room
# for the objective and gives prices that mean something (Byrd, 1987; Omojokun, 1989).
MENDED = 0.8
# The share of its promise that a step must keep.
ENOUGH = 0.01
# A short step that is cut back, and then gains all that the slopes promise, has met a kink.
KINK_LENGTH, KINK_RATIO = 0.05, 0.9
# No step may leave a function further off than this many of its sizes, unless it was already.
FURTHEST = 0.5
# One that opens the functions by this much has gone further than their linear models hold.
OPENED = 0.05
# Nor may it lose this many times what it set out to gain.
WILD = 5.0
CORRECTIONS = 3
# What a step leaves of the slope that it sets out to remove, as the check weighs its square.
SLOPE_LEFT = 1e-5
# After a step that gains no more than this many times the noise, the next would drown in it.
LAST_GAIN = 30.0
# But a gain of this share of the objective is worth another round.
MOST_LAST_GAIN = 3e-3
# Under noise, an objective below this share of its fall is zero.
VANISHED = 1e-9
ROUNDING = 10 * np.finfo(float).eps

# The filter.

# A point must beat each entry by this share of that entry's violation.
FILTER_MARGIN = 1e-4
# Each entry holds every function's violation, so only the latest are kept.
FILTER_LENGTH = 40

# Trial points.

# Copies may move this much further than the design variables that drive them.
COPY_RADIUS = 3.0
# What its bounds keep positive, like a thickness, loses at most this share of itself in a step, or
# it lands on its bound, where the model is least like its linearization.
SHRINK, LAST_STRETCH = 0.7, 0.05
# How often a step is aimed anew around elements that fail, and the share of it that they keep.
FENCES, BACK_OFF = 3, 0.25
# An element whose step is shorter stays put, and needs no new analysis.
MOTIONLESS = 1e-13
# Copies follow their responses until they are this near. Some, like a stiffness matrix, are fit to
# be read only as a design gave them.
ASTRAY, SWEEPS = 1e-5, 3
# A longer chain of elements runs side by side, as a loop does, unless it has a code.
DEEPEST = 8
# No row is worth more than this to the shortest step, which a singular one would send far away.
DEAREST = 1e8

# Codes.
# A step that leaves every code's inputs alone is taken if it promises this share of the gain, and
# if the last step left that share of its gain to this one.
WITHOUT_CODES, SLOW = 0.3, 0.05

# Multipliers and phases.

# The share of the last step's slope that holds back the next, where no curvature is known yet.
DAMPING = 0.3
# Prices above this may come from rows that repeat each other.
DEAR = 30.0
# A price may reach `GROWTH * previous + JUMP` levels. Unbounded, one bad linearization throws it
# so far that the next subproblems and Hessians are useless.
GROWTH, JUMP = 3.0, 10.0
# A step that can mend less than this share of the violation, or of a size, starts restoration.
HOPELESS = 0.02
# Restoration has stalled after a few steps that each mend less than this share.
STALL, STALLS = 3e-3, 3
BACKTRACKS = 12
# Beyond this violation, the sizes may be too small to reach a feasible design.
FAR_OFF = 1e-2

# Restoration.

# A step that could lower the sum of squares by less than this share, per size, is at a minimum.
STATIONARY = 1e-5
RESTORATION_BACKTRACKS = 10
# The distances, in sizes, at which an infeasible stationary point is tested for being a saddle or a
# shallow dip.
RESTART_DISTANCES = (0.03, 0.3, 1.0, 3.0)
# How often that is done. After one more, in sizes that fit there, the search is over.
RESTARTS = len(RESTART_DISTANCES) - 1

# The elements' own solves.

# The penalty, 2 w^2: in levels, or if that is more, in the link's own curvature. Near 1, nonconvex
# subproblems run away.
STIFFNESS, OVER_CURVATURE = 30.0, 3.0
# An inner solve stops at this share of the last step's gain: the next targets will differ anyway.
NEGLIGIBLE = 0.05
# The joint step closes the links by their linear models, so the solutions may open them by no more
# than this share of the last step.
OPENING = 0.1
