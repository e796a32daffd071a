"""Shape aliases used across the package."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, Bool, Inexact, Int, PRNGKeyArray

# `*lanes` is empty except where small matrices are taken many at once, such as for every step.
Scalar = Inexact[Array, "*lanes"]
Vector = Inexact[Array, "size *lanes"]
Matrix = Inexact[Array, "rows columns *lanes"]
Matrices = Inexact[Array, "time rows columns *lanes"]
Flag = Bool[Array, "*lanes"]
Mask = Bool[Array, "*shape"]
Integer = Int[Array, "*lanes"]
Key = PRNGKeyArray

Data = Any
"""Numbers in any container: a scalar, list, NumPy, JAX, pandas or Polars object."""

Params = Any
"""A pytree of parameters."""

Model = Callable[[Params], Any]
"""A function from parameters to a distribution."""
