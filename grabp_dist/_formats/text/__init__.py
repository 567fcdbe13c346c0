"""Decoding text, and scanning it for numbers."""
