"""From what a solver has found to evidence that holds on the user's own rows."""
