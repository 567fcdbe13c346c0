"""Linear programmes: MPS and LP."""
