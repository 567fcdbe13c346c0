"""Chunks of rows, the kernels that read them, and the questions that they answer."""
