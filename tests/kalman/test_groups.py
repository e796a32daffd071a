"""States that are pytrees and groups, and noise that enters through f or follows the state."""

import pickle
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import estimax as ex
from tests.helpers import KEY, close, fails, needs_jaxlie, slope, slow

jaxlie = needs_jaxlie()
SE2, SE3, SO2, SO3 = jaxlie.SE2, jaxlie.SE3, jaxlie.SO2, jaxlie.SO3
K = ex.kalman
AXIS = np.array([1.0, 2, 2]) / 3
UNSCENTED = pytest.param({"approximation": "unscented"}, marks=slow)
FILTERS = [{}, UNSCENTED, pytest.param({"iterations": 3}, marks=slow)]
wrapped = lambda angle: np.angle(np.exp(1j * np.asarray(angle)))


@pytest.mark.parametrize("options", FILTERS)
def test_turning_about_one_axis_is_the_scalar_filter_through_pi(options):
    rates, along = np.r_[np.full(25, 0.4), np.full(35, -0.6)], np.outer(AXIS, AXIS)
    scalar = ex.StateSpace(F=1, H=1, Q=0.01, R=0.04, m0=2.5, P0=0.3, u=rates)
    y = np.array(K.simulate(scalar, KEY).observations)
    y[7] = np.nan
    assert np.nanmax(y) > 3 * np.pi and np.nanmin(y) < -np.pi
    f, h = lambda x, u: x @ SO3.exp(u * AXIS), lambda x: x.log() @ AXIS
    start = SO3.exp(2.5 * AXIS)
    model = ex.NonlinearStateSpace(
        f, h, 0.01 * along, 0.04, start, 0.3 * along, u=rates, angles=[0], **options
    )
    for run in (K.filter, K.smooth):
        found, right = run(model, wrapped(y)), run(scalar, y)
        assert found.ok and found.mean.wxyz.shape == (60, 4)
        close(wrapped(found.mean.log() @ AXIS - right.mean[:, 0]), 0, 1e-8)
        close((found.cov, found.log_likelihood), (right.cov * along, right.log_likelihood), 1e-8)
    close(found.lag_one_cov, right.lag_one_cov * along, 1e-8)


ODOMETRY = np.tile([0.1, 0, 0.02], (150, 1))
SLIP = np.array([0.01, 0.003, 0.01]) ** 2


def rover(**options):
    f, h = lambda x, u, w: x @ SE2.exp(u + w), lambda x: x.translation()
    given = {"Q": SLIP, "R": 0.01, "m0": SE2.identity(), "P0": [1e-4, 1e-4, np.radians(30) ** 2]}
    return ex.NonlinearStateSpace(f, h, **given | {"u": ODOMETRY, "additive": False} | options)


@slow
@pytest.mark.parametrize("options", FILTERS)
def test_nees_stays_in_its_band_from_a_heading_error_of_30_degrees(options):
    model, runs = rover(**options), 200
    gaps = np.where(np.arange(150) % 5 == 4, 0, np.nan)[:, None]

    def one(key, sign):
        heading = SE2.from_xy_theta(0, 0, sign * np.radians(30))
        truth, y = K.simulate(model.replace(m0=heading, P0=[1e-4, 1e-4, 0]), key)
        return [K.nees(run(model, y + gaps), truth).values for run in (K.filter, K.smooth)]

    signs = (-1.0) ** np.arange(runs)
    low, high = stats.chi2.ppf([0.005, 0.995], 3 * runs) / runs
    for values in jax.jit(jax.vmap(one))(jax.random.split(KEY, runs), signs):
        mean = np.mean(values, 0)
        assert np.mean((low < mean) & (mean < high)) > 0.9 and abs(mean.mean() - 3) < 0.2


@slow
def test_the_bound_on_a_group_is_what_a_filter_of_small_errors_attains():
    model = rover(P0=1e-4, u=ODOMETRY[:30])
    found = K.filter(model, K.simulate(model.replace(Q=0 * SLIP, R=0, P0=0), KEY).observations)
    close(K.posterior_crlb(model, key=KEY, trajectories=100).cov, found.cov, 1e-6)


@slow
def test_the_bound_counts_what_a_varying_noise_says():
    # The state is all but known to be 1, where R = x² has Fisher information 2 on it.
    model = ex.NonlinearStateSpace(lambda x: x, lambda x: x, 0, lambda x: x**2, 1, 1e-6)
    information = 1 / K.posterior_crlb(model, 3, key=KEY).cov.ravel()
    close(np.diff(information), [3, 3], 1e-3)


class Body(NamedTuple):
    pose: Any
    more: dict


def body(**options):
    def f(x):
        twist = jnp.concatenate([x.more["speed"], jnp.zeros(2), x.more["turn"][None]])
        return x._replace(pose=x.pose @ SE3.exp(twist))

    h = lambda x: jnp.concatenate([x.pose.translation(), x.pose.rotation() @ jnp.ones(3)])
    m0 = Body(SE3.identity(), {"turn": 0.3, "speed": [1, 0, 0]})
    return ex.NonlinearStateSpace(f, h, 1e-3, 0.01, m0, 0.01, **options)


@slow
def test_streaming_forecasts_tables_and_pickles_keep_the_structure():
    model = body()
    truth, y = K.simulate(model, KEY, 6)
    whole, state = K.filter(model, y[:5]), K.initial(model)
    assert model.states == 10 and whole.mean.more["speed"].shape == (5, 3)
    for t in range(5):
        state = K.update(model, state, y[t])
        close(tuple(jax.tree.leaves(state.mean)), [x[t] for x in jax.tree.leaves(whole.mean)])
        close(state.cov, whole.cov[t])
        state = K.predict(model, pickle.loads(pickle.dumps(state)))
    ahead = K.forecast(model, y[:5], 2)
    close(ahead.mean.pose.wxyz_xyz[0], state.mean.pose.wxyz_xyz)
    close(state.log_likelihood, whole.log_likelihood)
    assert len(whole.to_dataframe()) == 50 and "OK" in repr(state) and K.whiteness(whole, 2).ok
    line = ex.plot.states(whole, 1).lines[0]
    close(line.get_ydata(), whole.mean.pose.translation()[:, 1])
    first = jax.tree.map(lambda x: x[:5], truth)
    unknown = first._replace(pose=SE3(np.full((5, 7), np.nan)))
    assert K.nees(whole, first).dof.tolist() == [10] * 5 and (K.nees(whole, unknown).dof == 4).all()


@pytest.mark.parametrize("options", [{}, UNSCENTED])
def test_a_dict_with_noise_through_f_and_by_functions_equals_the_linear_model(options):
    rng = np.random.default_rng(0)
    dt, quality, y = rng.uniform(0.5, 2, 12), rng.uniform(0.1, 3, 12), rng.normal(size=12)
    F, G = np.eye(2) + dt[:, None, None] * np.eye(2, k=1), np.stack([dt**2 / 2, dt], 1)[..., None]
    Q, R = (0.3 / dt)[:, None, None], quality[:, None, None]
    linear = ex.StateSpace(F, [1, 0], Q, R, [1, 2], [3, 4], G=G)

    def f(x, dt, w):
        return {"at": x["at"] + dt * x["speed"] + dt**2 / 2 * w[0], "speed": x["speed"] + dt * w[0]}

    noises = lambda x, dt: 0.3 / dt[None], lambda x, s: s
    given = {"u": dt, "s": quality, "additive": False, **options}
    model = ex.NonlinearStateSpace(
        f, lambda x, s: x["at"], *noises, {"speed": 2, "at": 1}, [3, 4], **given
    )
    found, right = K.smooth(model, y), K.smooth(linear, y)
    close(np.stack([found.mean["at"], found.mean["speed"]], 1), right.mean)
    close((found.cov, found.log_likelihood), (right.cov, right.log_likelihood))


@slow
def test_noise_that_follows_the_state_is_simulated_and_its_factor_learnt():
    noise = lambda x: 0.01 * x**2
    model = ex.NonlinearStateSpace(lambda x: 10 + 0.9 * (x - 10), lambda x: x, 0.1, noise, 10, 1)
    truth, y = K.simulate(model.replace(R=lambda x: 4 * noise(x)), KEY, 2000)
    close(np.std(y / truth), 0.2, 0.05)
    fit = K.learn_noise(model, y, Q="fixed")
    assert fit.ok and abs(fit.value["R"].item() - 4) < 3 * fit.std["R"].item()
    close(K.log_likelihood(fit.model.replace(P0=1), y), fit.log_likelihood)


@slow
@pytest.mark.parametrize("options", [*FILTERS, {"dof": 3}])
def test_gradients_at_the_identity_and_at_zero_rate(options):
    up, noise = np.array([0.0, 0, 1]), np.random.default_rng(0).normal(size=(6, 3)) / 3

    def loss(p, rate):
        y = up + rate * noise
        f, h = lambda x, u, w: x @ SO3.exp(u + w), lambda x: x.inverse() @ up
        Q = lambda x, u: p[0] * (1 + u @ u) * jnp.array([1, 2, 3.0])
        u = rate * AXIS + jnp.tile(p[2:5], (6, 1))
        model = ex.NonlinearStateSpace(
            f, h, Q, p[1], SO3.exp(p[5:]), 0.05, u=u, additive=False, **options
        )
        both = K.filter(model, y), K.smooth(model, y)
        return sum(x.log_likelihood + x.mean.wxyz.sum() + x.cov.sum() for x in both)

    at, both = np.r_[0.01, 0.02, np.zeros(6)], jax.jit(jax.value_and_grad(loss))
    for rate in (0.0, 0.3):
        along = lambda e, rate=rate: slope(lambda step: both(at + step * e, rate)[0], 0, 1e-6)
        close(both(at, rate)[1], [along(e) for e in np.eye(8)], 1e-6)


@slow
def test_sigma_points_do_not_wrap_round_a_group():
    m0 = {"turn": SO2.identity(), "z": np.zeros(8)}
    model = ex.NonlinearStateSpace(
        lambda x: x, lambda x: x["z"], 0, 1, m0, 2.0, approximation="unscented"
    )
    close(K.filter(model, np.zeros((3, 8))).cov[:, 0, 0], [2, 2, 2])


@slow
def test_rotations_stay_of_unit_length_in_float32(float32):
    f, h = lambda x: x @ SO3.exp(0.01 * AXIS.astype("f")), lambda x: x @ jnp.ones(3)
    model = ex.NonlinearStateSpace(f, h, 1e-6, 0.01, SO3(np.array([0.71, 0.71, 0, 0])), 1e-4)
    truth, y = K.simulate(model, KEY, 20_000)
    bare, traced = K.filter(model, y), jax.jit(K.filter)(model, y)
    assert bare.ok and traced.ok and traced.mean.wxyz.dtype == np.float32
    close(np.linalg.norm([truth.wxyz, traced.mean.wxyz], axis=2), 1, 1e-6)
    close((traced.mean.wxyz, traced.cov), (bare.mean.wxyz, bare.cov), 1e-3)


@slow
def test_a_pose_too_far_out_for_float32_says_so(float32):
    def run(east):
        f, h = lambda x: x @ SE2.exp(jnp.array([0.1, 0, 0])), lambda x: x.rotation().as_radians()
        model = ex.NonlinearStateSpace(f, h, 1e-6, 1e-4, SE2.from_xy_theta(east, 0, 0), 1e-4)
        return K.filter(model, np.zeros(20))

    fails("INACCURATE", run, 5e6)
    assert jax.vmap(run)(np.array([5, 5e6])).ok.tolist() == [True, False]


def test_a_named_tuple_of_numbers_is_a_vector_to_an_f_that_needs_one():
    built = lambda f: ex.NonlinearStateSpace(f, lambda x: x[0], 1, 1, Body(1.0, 2.0), 1).m0
    assert built(lambda x: np.eye(2) @ x[...]).shape == (2,) and built(lambda x: x).more == 2


def test_mistakes_are_named():
    model = body()
    tilted = model.m0._replace(pose=SE3(np.array([1.0, 1, 0, 0, 0, 0, 0])))
    for changes, message in [
        ({"m0": tilted}, "m0.pose has a quaternion of length 1.41"),
        ({"Q": np.ones(11)}, r"Q has shape \(11,\).*tangent coordinates: 6 for m0.pose \(SE3\)"),
        ({"P0": np.eye(11)}, r"P0 has shape \(11, 11\); expected .* \(10, 10\)"),
        ({"Q": lambda x: jnp.ones(7)}, r"Q returns shape \(7,\)"),
        ({"R": lambda x, s: s}, r"R\(x\) fails"),
        ({"f": lambda x: x.pose}, r"f\(x\) has the structure"),
        ({"f": lambda x: x._replace(pose=x.pose.rotation())}, "expected a jaxlie.SE3"),
        ({"additive": False}, "Q is a scalar"),
        ({"additive": False, "Q": [1.0]}, "then w if additive=False"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.replace(**changes)


@slow
def test_bad_values_that_only_a_run_can_show():
    y, level = np.ones(3), lambda R: ex.NonlinearStateSpace(lambda x: x, lambda x: x, 1, R, 2, 1)
    fails("INVALID_INPUT", K.filter, level(lambda x: x - 1.8), y)
    turning = lambda q: ex.NonlinearStateSpace(lambda x: x, lambda x: x.wxyz[1], 1, 1, SO3(q), 1)
    found = jax.vmap(lambda q: K.filter(turning(q), y))(np.outer([1, 2, 0.0], [1, 0, 0, 0]))
    assert found.status.tolist() == [0, 1, 1]


@pytest.mark.parametrize("group", [SO2, SE2, SO3, SE3])
def test_first_order_charts_give_the_adjoint(group):
    """Under X → X G, an error δ becomes Ad(G⁻¹) δ."""
    first, move = (group.sample_uniform(key) for key in jax.random.split(KEY))
    P = np.diag(1.0 + np.arange(group.tangent_dim))
    model = ex.NonlinearStateSpace(lambda X: X @ move, lambda X: X.log(), 0, 1, first, P)
    carry = np.asarray(move.inverse().adjoint())
    close(K.predict(model, K.initial(model)).cov, carry @ P @ carry.T)
