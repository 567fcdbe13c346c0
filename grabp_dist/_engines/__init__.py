"""Engines hold the chunks and answer questions about them, on threads or on a Dask cluster."""
