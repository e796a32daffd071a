"""Lower bounds on an estimator's covariance."""

import equinox as eqx
from jax import Array
from jaxtyping import Float

from estimax._types import Params
from estimax.results._names import describe_null
from estimax.results._result import Result, std_of
from estimax.results._table import Table


class Bound(Result):
    """The least covariance that an estimator can have.

    Attributes:
        std: The bound on each standard deviation: a pytree like the parameters, or like the
            output of `transform`.
        cov: The bound as a matrix, in the order of `names`.
        fisher: The information on the free parameters, before any transform or constraint.
        names: One name for each row of `cov`.
        null: Its non-zero columns are directions in `names` that the data cannot see.
        fisher_error: The standard error of each entry of `fisher`; zero if it is exact.
        std_error: The Monte Carlo standard error of `std`; zero if it is exact.
    """

    std: Params
    cov: Float[Array, "k k"]
    fisher: Float[Array, "p p"]
    names: tuple[str, ...] = eqx.field(static=True)
    null: Float[Array, "k q"]
    fisher_error: Float[Array, "p p"]
    std_error: Params
    _flat_error: Float[Array, " k"] | None = None

    def _detail(self) -> str:
        return describe_null(self.null, self.names)

    def _table(self) -> Table:
        error = {} if self._flat_error is None else {"sampling error": self._flat_error}
        return Table(self._rows({"parameter": self.names}, std=std_of(self.cov), **error), {})
