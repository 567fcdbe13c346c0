"""Shortcuts through Numba's compiler, which spare most of the wait on first use.

Kernels are loops over arrays that they borrow. Numba's stock pipeline is made for far more than
that, and optimises every function anew for each of its callers. Kernels stay plain Numba, and
`tests/blocks/test_compiler.py` holds this pipeline to the stock one's results.
"""
