"""What every result can do."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import numpy as np
from jax import Array

from estimax._checks.warning import warn
from estimax._jax.namespace import is_certain, xp
from estimax._jax.programs import folded
from estimax._jax.trees import Module, is_inexact, is_traced
from estimax._linalg.small import safe_sqrt
from estimax._types import Flag, Integer
from estimax.results._status import EstimationError, Status
from estimax.results._table import Table, stack_rows


@folded
def _is_ok(status: Integer) -> Flag:
    return status == 0


class Result(Module):
    """A pytree of arrays with a `status`, which prints as a table."""

    status: Integer

    @property
    def ok(self) -> Flag:
        """Whether the result can be trusted; one flag for each lane of a batch."""
        return _is_ok(self.status) if isinstance(self.status, Array) else self.status == 0

    def check(self) -> Self:
        """Return the result, or raise `EstimationError` with the cause and the remedy."""
        if is_traced(self.status):
            raise ValueError("check() needs concrete values; under jit or vmap, use `ok`.")
        if np.any(np.asarray(self.status)):
            raise EstimationError(self._complaint())
        return self

    def to_dataframe(self) -> Any:
        """The whole table as a pandas DataFrame, with the status of each row's lane."""
        import pandas

        frame = pandas.DataFrame(self._table().columns)
        names = np.array([status.name for status in Status])[np.asarray(self.status).reshape(-1)]
        return frame.assign(status=np.repeat(names, len(frame) // len(names)))

    def _table(self) -> Table:
        raise NotImplementedError

    def _handed_over(self) -> Self:
        """As a public estimator returns it."""
        return self

    def _detail(self) -> str:
        """More about a failure than its status says."""
        return ""

    def _rows(self, labels: dict[str, Any], **columns: Any) -> dict[str, Any]:
        return stack_rows(np.shape(self.status), labels, columns)

    def _flatten(self, tree: Any) -> np.ndarray:
        """A pytree's entries side by side, after any batch axes."""
        leaves = [np.reshape(x, (*np.shape(self.status), -1)) for x in jax.tree.leaves(tree)]
        return np.concatenate(leaves, -1)

    def _series(self, mean: Array, cov: Array, label: str = "state") -> dict[str, Any]:
        """Rows for a sequence of Gaussians."""
        labels = {"step": range(mean.shape[-2]), label: range(mean.shape[-1])}
        return self._rows(labels, mean=mean, std=std_of(cov))

    def _complaint(self) -> str:
        codes = np.asarray(self.status)
        parts = []
        for code in np.unique(codes[codes != 0]):
            lanes = np.flatnonzero(codes == code)
            where = f" in {len(lanes)} of {codes.size} lanes (first: {lanes[0]})"
            status = Status(code)
            parts.append(f"{status.name}{where if codes.ndim else ''}: {status.message}")
        return " ".join([*parts, self._detail() if codes.ndim == 0 else ""]).strip()

    def _render(self, style: str) -> str:
        if is_traced(self) or not isinstance(self.status, Array | np.ndarray | np.integer):
            return f"{type(self).__name__}(traced)"
        return getattr(self._with_verdict(self._table()), style)(type(self).__name__)

    def _with_verdict(self, table: Table) -> Table:
        verdict = self._complaint() if np.any(np.asarray(self.status)) else "OK"
        return table._replace(notes=table.notes | {"status": verdict})

    def __repr__(self) -> str:
        return self._render("text")

    def _repr_html_(self) -> str:
        return self._render("html")

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.__repr__ = Result.__repr__  # type: ignore[method-assign]


SUCCESS = np.int32(Status.OK)

_AnyResult = TypeVar("_AnyResult", bound=Result)


def announce(result: _AnyResult) -> _AnyResult:
    """Warn about a failure, unless under a transformation, where only the status can tell."""
    if not is_traced(result.status) and np.asarray(result.status).any():
        warn(f"{type(result).__name__} is not ok. {result._complaint()}")
    return result


@folded
def deviations(cov: Array) -> Array:
    """Standard deviations from covariance matrices, which may be traced."""
    return safe_sqrt(xp.diagonal(cov, 0, -2, -1).real)


def std_of(cov: Array) -> np.ndarray:
    """Standard deviations from concrete covariance matrices."""
    return np.sqrt(np.maximum(np.diagonal(np.asarray(cov), axis1=-2, axis2=-1).real, 0))


def void_unless(valid: Flag, tree: Any) -> Any:
    """NaN in place of numbers that were computed from a stand-in for invalid input."""
    if is_certain(lambda: np.all(valid)):
        return tree
    void = lambda x: xp.where(valid, x, xp.nan) if is_inexact(x) else x
    return jax.tree.map(void, tree)


def over_batch(function: Callable[[Any], Any], tree: Any, status: Integer) -> Any:
    """Apply a function written for one result to each lane of a batched one."""
    for _ in range(np.ndim(status)):
        function = jax.vmap(function)
    return function(tree)
