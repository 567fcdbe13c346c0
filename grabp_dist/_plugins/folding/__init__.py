"""Auxiliary columns, folded back into the soft rows that they stand for.

A modelling language adds a variable for each term of a norm, so a tall model arrives square. Such a
variable has a few rows of its own, and its best value follows from the other variables.
"""
