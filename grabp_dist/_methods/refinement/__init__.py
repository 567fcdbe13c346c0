"""Solving again in coordinates that suit the rows, where the user's own do not."""
