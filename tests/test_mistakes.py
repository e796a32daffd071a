"""What a new user gets wrong, and the words that tell them so."""

import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import estimax as ex
from tests.helpers import slow

T = np.arange(6.0)
Y = np.array([2.0, 1.1, 0.4, 0.3, 0.1, 0.1])
LEVEL = ex.StateSpace(F=1, H=1, Q=1, R=1)


def constant(a):
    return ex.Gaussian(a, 1.0)


def curve(signal):
    return ex.nonlinear_least_squares(signal, Y, 1.0)


MISTAKES = {
    r"test_mistakes.py, line \d+\) hands a traced value to NumPy": lambda: curve(
        lambda k: np.exp(-k * T)
    ),
    "branches on a traced value": lambda: ex.mle(lambda a: constant(a if a > 0 else 0.0), Y, 1.0),
    "makes a Python number": lambda: ex.crlb(lambda a: constant(math.sin(a)), 1.0, like=Y),
    "by a traced mask": lambda: curve(lambda k: jnp.asarray(T)[k < T].sum()),
    r"f\(x\) fails.*Use jax.numpy": lambda: ex.NonlinearStateSpace(np.sin, jnp.sin, 1, 1, 0, 1),
    r"takes \(a, k\), but it is called with 1 argument. All": lambda: curve(lambda a, k: a * k),
    r"takes \(a\), but it is called with 2 arguments": lambda: ex.batch_map(constant, Y, Y),
    "signal must return an array; got a Gaussian. To fit": lambda: curve(constant),
    "signal must return an array; got None": lambda: curve(lambda k: None),
    "must return a distribution.*got an array": lambda: ex.mle(lambda a: a * T, Y, 1.0),
    "got the class StateSpace itself": lambda: ex.kalman.filter(ex.StateSpace, Y),
    r"np.zeros\(40\)": lambda: ex.crlb(constant, 1.0, like=40),
    r"np.zeros\(\(40,\)\)": lambda: ex.kalman.gains(LEVEL, like=(40,)),
    "column 'unit' holds 'm'": lambda: ex.kalman.filter(LEVEL, pd.DataFrame({"y": Y, "unit": "m"})),
    r"Q says what to learn.*replace\(Q=": lambda: ex.kalman.learn_noise(LEVEL, Y, Q=np.eye(1)),
    "list of arrays": lambda: ex.batch_map(jnp.sum, [Y, Y]),
    r"t has shape \(3,\); expected 6": lambda: ex.plot.states(ex.kalman.filter(LEVEL, Y), t=T[:3]),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_named(words):
    with pytest.raises(ValueError, match=words):
        MISTAKES[words]()


@slow
def test_a_fit_given_in_place_of_its_parts():
    fit = ex.kalman.learn_noise(LEVEL, Y, Q="fixed")
    with pytest.raises(ValueError, match=r"got an Estimate. Pass its \.model"):
        ex.kalman.smooth(fit, Y)
    with pytest.raises(ValueError, match=r"got an Estimate. Pass its \.value"):
        ex.crlb(constant, fit, like=Y)


def test_a_type_error_inside_a_function_is_left_alone():
    with pytest.raises(TypeError, match="has no len"):
        curve(lambda k: len(3))
