"""The drivers' mathematics. Methods see n-vectors, per-block numbers and a few rows; never Dask."""
