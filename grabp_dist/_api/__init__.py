"""The public calls, and the user's side of a run."""
