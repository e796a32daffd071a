"""Against MINPACK, on the problems and the far starts that it was tested with."""

import runpy
import warnings
from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy import optimize

import estimax as ex
from tests.fit import mgh
from tests.helpers import slow


class Outcome(NamedTuple):
    name: str
    factor: int
    rss: float
    status: str
    steps: int
    ours: bool  # whether each reached a minimum
    minpack: bool


def starts(name):
    start = np.array(mgh.PROBLEMS[name][1], float)
    return {k: start * k if start.any() or k == 1 else start + k for k in (1, 10, 100)}


def in_float64(function):
    compiled = jax.jit(function)

    def call(x):
        with jax.enable_x64(True):
            return np.asarray(compiled(np.array(x, float)))

    return call


class Judge:
    """Knows a minimum by its sum of squares, or else by its derivatives."""

    def __init__(self, name):
        function, _, self.least = runpy.run_path(mgh.__file__)["PROBLEMS"][name]
        self.residual, self.jacobian = in_float64(function), in_float64(jax.jacfwd(function))
        self.hessian = in_float64(jax.hessian(lambda x: (function(x) ** 2).sum() / 2))

    def is_minimum(self, x, eps):
        r, J, H = self.residual(x), self.jacobian(x), self.hessian(x)
        if not (np.isfinite(r @ r) and np.isfinite(H).all()):
            return False
        rounding = np.sum((eps * np.abs(J) @ np.abs(x)) ** 2)  # of x itself
        if abs(r @ r - self.least) <= 1e-3 * self.least + 1e-9 + rounding or r @ r < 1e-9:
            return True
        scale = np.sqrt(np.abs(np.diag(H))) + 1e-300
        if np.linalg.eigvalsh(H / scale / scale[:, None])[0] < 1e-12:
            return False
        step = np.linalg.solve(H, J.T @ r)
        return step @ J.T @ r < 1e-6 * r @ r + rounding and (abs(step) < 1e-2 * (abs(x) + 1)).all()


def outcomes(name, x64, call=lambda function: function):
    judge, function = Judge(name), runpy.run_path(mgh.__file__)["PROBLEMS"][name][0]
    zeros = np.zeros(len(judge.residual(starts(name)[1])))
    fit_from = call(lambda start: ex.nonlinear_least_squares(function, zeros, start, noise=1.0))
    for factor, start in starts(name).items():
        with warnings.catch_warnings(action="ignore"), jax.enable_x64(x64):
            fit = jax.device_get(fit_from(start))
            try:
                peer = optimize.least_squares(judge.residual, start, judge.jacobian, method="lm").x
            except ValueError:  # not finite at the start
                peer = start
            ours = judge.is_minimum(np.asarray(fit.value, float), np.finfo(fit.value.dtype).eps)
            theirs = judge.is_minimum(peer, 1e-16)
        yield Outcome(
            name, factor, fit.rss, ex.Status(int(fit.status)).name, fit.steps, ours, theirs
        )


@slow
@pytest.mark.parametrize("x64", [False, True])
def test_as_often_as_minpack_and_never_wrongly_ok(x64):
    found = [outcome for name in mgh.PROBLEMS for outcome in outcomes(name, x64)]
    assert len(found) == 105
    assert [x for x in found if x.status == "OK" and not x.ours] == []
    assert sum(x.ours for x in found) >= sum(x.minpack for x in found) > 80
