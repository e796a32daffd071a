"""Numerical kernels. Nothing here checks its input."""
