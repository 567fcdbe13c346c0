"""Where the working set's rows are: copied to the driver, or left with their chunks.

No other package asks which. They use the functions of `matrix`, and `PickedRows`.
"""
