"""Derivatives of filtered and smoothed moments, against those of the textbook's recursions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import estimax as ex
from estimax._jax.context import Target
from estimax._linalg.belief import Form, believe, in_form
from estimax._linalg.update import observe
from estimax.kalman._recursion.plan import Loop, Method, Plan, Task, plan
from tests.helpers import CRITICAL, close, slow

RNG = np.random.default_rng(0)
T, N, M = 30, 3, 2
Y = RNG.normal(size=(3, T, M))
Y[1, 4:7, 0] = Y[1, 9] = np.nan
START = {
    "F": 0.9 * np.linalg.qr(RNG.normal(size=(N, N)))[0],
    "H": RNG.normal(size=(M, N)),
    "Q": np.eye(N) + 0.2 * RNG.normal(size=(N, N)),
    "R": np.eye(M) + 0.2 * RNG.normal(size=(T, M, M)),
    "m0": RNG.normal(size=N),
    "P0": np.eye(N),
}


def squares(p):
    return p | {name: p[name] @ p[name].mT for name in ("Q", "R", "P0")}


def textbook(p, y, smooth):
    """Kalman's filter and Rauch, Tung and Striebel's smoother. A missing channel sees nothing."""
    F, Q = p["F"], p["Q"]

    def forth(prior, row):
        (m, P), (y, R), seen = prior, row, jnp.isfinite(row[0])
        H, R = jnp.where(seen[:, None], p["H"], 0), jnp.where(seen[:, None] & seen, R, jnp.eye(M))
        K = jnp.linalg.solve(H @ P @ H.T + R, H @ P).T
        m, P = m + K @ (jnp.where(seen, y, 0) - H @ m), P - K @ H @ P
        return (F @ m, F @ P @ F.T + Q), (m, P)

    def back(later, now):
        (m, P), ahead = now, F @ now[1] @ F.T + Q
        G = jnp.linalg.solve(ahead, F @ P).T
        return ((m + G @ (later[0] - F @ m), P + G @ (later[1] - ahead) @ G.T),) * 2

    last, filtered = lax.scan(forth, (p["m0"], p["P0"]), (y, p["R"]))
    return lax.scan(back, last, filtered, reverse=True)[1] if smooth else filtered


def ours(p, y, smooth, kind="linear"):
    model = (
        ex.StateSpace(**p)
        if kind == "linear"
        else ex.NonlinearStateSpace(
            lambda x: p["F"] @ x,
            lambda x: p["H"] @ x,
            p["Q"],
            p["R"],
            p["m0"],
            p["P0"],
            approximation=kind,
        )
    )
    found = (ex.kalman.smooth if smooth else ex.kalman.filter)(model, y)
    return found.mean, found.cov


def gradient(run, p=START):
    def loss(p):
        mean, cov = jax.vmap(lambda y: run(squares(p), y))(Y)
        return jnp.sin(mean).sum() + jnp.sin(cov).sum()

    return jax.jit(jax.grad(loss))(p)


@pytest.mark.parametrize(
    "kind, smooth",
    [
        ("linear", False),
        pytest.param("linear", True, marks=CRITICAL),
        pytest.param("extended", False, marks=CRITICAL),
        pytest.param("unscented", True, marks=slow),
    ],
)
def test_gradients_in_every_parameter(kind, smooth):
    close(gradient(lambda *x: ours(*x, smooth, kind)), gradient(lambda *x: textbook(*x, smooth)))


@pytest.mark.parametrize("late", [pytest.param(0, marks=CRITICAL), pytest.param(20, marks=slow)])
@pytest.mark.usefixtures("deferring")
def test_gradients_after_a_diffuse_start_however_late_the_data_begin(late):
    begun = lambda y: jnp.where(jnp.arange(T)[:, None] < late, np.nan, y)
    last = lambda moments: [x[-3:] for x in moments]
    found = gradient(lambda p, y: last(ours(p | {"m0": None, "P0": "diffuse"}, begun(y), False)))
    wide = gradient(lambda p, y: last(textbook(p | {"P0": 1e8 * p["P0"]}, begun(y), False)))
    close({name: found[name] for name in "FHQR"}, {name: wide[name] for name in "FHQR"}, 1e-4)


@pytest.mark.parametrize("smooth", [pytest.param(x, marks=CRITICAL) for x in (False, True)])
@pytest.mark.usefixtures("deferring")
def test_a_lane_that_covariances_would_spoil_is_redone_on_demand(smooth, float32):
    """A constant seen twice, under a prior of any width."""
    y = np.array([[1.0, 5], [3, 7]])

    def mean(R, width):
        model = ex.StateSpace(np.eye(2), np.eye(2), 0, R, P0=width)
        return (ex.kalman.smooth if smooth else ex.kalman.filter)(model, y).mean[-1, 0]

    widths = np.array([1, 1e18, 100])
    found = jax.jit(jax.vmap(jax.value_and_grad(mean), (None, 0)))(2.0, widths)
    close(found, (4 / (2 + 2 / widths), -4 / widths / (2 + 2 / widths) ** 2), 1e-6)


@pytest.mark.parametrize("form", [Form.COVARIANCE, Form.BOTH])
@pytest.mark.parametrize("kind", [float, complex])
def test_the_rule_of_one_update_to_second_order(form, kind):
    draw = lambda *shape: (
        RNG.normal(size=(*shape, 2)).view(complex)[..., 0]
        if kind is complex
        else RNG.normal(size=shape)
    )
    seen, parts = (
        np.array([True, False, True]),
        [draw(2, *shape) for shape in ((4, 4), (3, 4), (3, 3), (3,))],
    )

    def given(t):
        P, H, R, v = (x[0] + t * x[1] for x in parts)
        return P @ P.conj().T, H, R @ R.conj().T, v

    def by_rule(t):
        P, H, R, v = given(t)
        belief = in_form(believe(jnp.zeros(4, kind), P), form)
        return observe(belief, H, R, v, seen)[0][:2]

    def densely(t):
        P, H, R, v = given(t)
        H, R, v = H[seen], R[seen][:, seen], v[seen]
        K = P @ H.conj().T @ jnp.linalg.inv(H @ P @ H.conj().T + R)
        return K @ v, P - K @ H @ P

    both = lambda f: jax.jit(lambda t: (jax.jacfwd(f)(t), jax.jacfwd(jax.jacfwd(f))(t)))(0.3)
    close(both(by_rule), both(densely))


SHORT = Task(4, 2, 200, np.dtype(float), linear=True, constant=True)
LONG, DIFFUSE = SHORT._replace(rows=10**5), SHORT._replace(diffuse=True)


@pytest.mark.parametrize(
    "task, method, target, expected",
    [
        (SHORT, Method.AUTO, Target.CPU, Plan(Form.COVARIANCE)),
        (SHORT, Method.AUTO, Target.BATCH, Plan(Form.COVARIANCE, Loop.SETTLING)),
        (LONG, Method.AUTO, Target.HOST, Plan(Form.COVARIANCE, Loop.SETTLING, whole=True)),
        (LONG, Method.AUTO, Target.ACCELERATOR, Plan(Form.COVARIANCE)),
        (LONG, Method.SEARCH, Target.CPU, Plan(Form.COVARIANCE, sharp=False)),
        (LONG, Method.PARALLEL, Target.DERIVATIVE, Plan(Form.COVARIANCE)),
        (LONG, Method.FALLBACK, Target.DERIVATIVE, Plan(Form.BOTH)),
        (SHORT._replace(states=1), Method.AUTO, Target.CPU, Plan(Form.ROOT)),
        (SHORT._replace(dtype=np.dtype("float32")), Method.AUTO, Target.CPU, Plan(Form.ROOT)),
        (SHORT._replace(linear=False, walks=True), Method.AUTO, Target.HOST, Plan(Form.ROOT)),
        (DIFFUSE, Method.AUTO, Target.CPU, Plan(Form.COVARIANCE, head=200, waits=True)),
        (DIFFUSE, Method.AUTO, Target.DERIVATIVE, Plan(Form.COVARIANCE, head=16)),
    ],
)
def test_the_plan(task, method, target, expected):
    assert plan(task, method, target) == expected
