"""Solvers that settle a working set: each gives a point, a proof, or nothing."""
