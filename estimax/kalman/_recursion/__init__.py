"""The filter's one step, and the loops that take it forward and back over a `System`."""
