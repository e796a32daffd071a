"""Bare calls work in float64, and give their results in the caller's precision."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from estimax._jax.namespace import is_host, is_wide, widened
from estimax._jax.programs import is_outermost
from estimax._jax.tracing import Unwidenable
from estimax._jax.trees import is_traced, narrowed
from estimax.results._result import Result, announce
from estimax.results._status import Status

_Function = TypeVar("_Function", bound=Callable[..., Any])

_WITH_FLOAT64 = ("cpu", "gpu")


def _widely(function: Callable[[], Any]) -> Any:
    """None if the model cannot be evaluated in float64."""
    try:
        with widened():
            result = function()
    except Unwidenable:
        return None
    return narrowed(result)


def _is_spoilt(result: Any) -> bool:
    single = any(getattr(x, "dtype", None) == np.float32 for x in jax.tree.leaves(result))
    return single and np.asarray(getattr(result, "status", 0)) == Status.INACCURATE


def precisely(function: _Function) -> _Function:
    """For a public estimator. It also warns of a result that is not `ok`.

    With JAX's default types a bare call goes straight to float64: compiling is most of its cost,
    and a second attempt would double that. Draws depend on the precision, and so does a choice of
    float32 where float64 is enabled; those calls are redone only if they are `INACCURATE`.
    """

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        run, result = functools.partial(function, *args, **options), None
        bare = is_host() or (is_outermost() and not is_traced((args, options)))
        able = bare and not is_wide() and jax.default_backend() in _WITH_FLOAT64
        at_once = able and not jax.enable_x64.value and options.get("key") is None
        if at_once:
            result = _widely(run)
        if result is None:
            result = run()
            if able and not at_once and _is_spoilt(result):
                result = _widely(run) or result
        return announce(result._handed_over()) if isinstance(result, Result) else result

    return call  # type: ignore[return-value]
