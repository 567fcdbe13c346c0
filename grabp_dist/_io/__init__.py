"""Files, stores and checkpoints."""
