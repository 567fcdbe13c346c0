"""A Cholesky factor in tiles, which threads share and a limit can interrupt."""
