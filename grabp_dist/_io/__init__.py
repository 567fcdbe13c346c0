"""Whole files of any format: loading, converting, describing and writing them."""
