"""Tall sums with limits or with several losses: a quick estimate, and then an exact finish."""
