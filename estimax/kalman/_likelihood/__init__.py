"""The likelihood of a `System`, its first and second derivatives, and its information."""
