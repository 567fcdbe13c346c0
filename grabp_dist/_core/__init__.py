"""What every other layer shares: problems, rows, results and errors."""
