"""Arithmetic over flat arrays, compiled by numba."""
