"""Parquet files and folders, read lazily."""
