"""Smoothers of a `System`."""
