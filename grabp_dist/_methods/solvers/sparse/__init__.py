"""Sparse models that are not tall, solved by PIQP or Clarabel and proved by our own tests."""
