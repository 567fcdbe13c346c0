"""The default method: solve a few rows, scan them all, take in those that matter, and repeat."""
