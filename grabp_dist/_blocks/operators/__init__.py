"""A `RowOperator` as a chunk, which forms only the rows that a question needs."""
