"""The sizes of float64's rounding errors, as verdicts allow for them."""

EPSILON = 2.0**-52
# The most that rounding x and adding up a.x is taken to do, as a share of the terms' size.
ROUNDING = 8 * EPSILON
# A row of zeros has no scale of its own, so a side as small as this is taken to mean 0.
ZERO_SIDE = 1e-12
# An entry this much smaller than the largest of its column may be rounding noise where 0 is meant.
NOISE = 1e-12
CLEANING = f"If 0 is meant there, clean A first: A[abs(A) < {NOISE:g} * abs(A).max(axis=0)] = 0"
