"""Dask collections as chunks. Only this package looks inside Dask's graphs."""
