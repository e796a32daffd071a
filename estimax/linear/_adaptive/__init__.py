"""Recursive least squares over a record: quick steps, and a batch fit wherever they wear thin."""
