"""The exact finish: a point, an optimum or a proof for the rows that the driver holds."""
