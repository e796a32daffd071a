"""JAX plumbing: how code is run, compiled and differentiated. Nothing here knows any statistics."""
