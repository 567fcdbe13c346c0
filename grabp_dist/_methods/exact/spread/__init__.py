"""A working set whose rows stay with those who hold their chunks."""
