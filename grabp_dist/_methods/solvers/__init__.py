"""The subproblem solvers, which find a point, an optimum or a proof for the working set."""
