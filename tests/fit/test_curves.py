import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import estimax as ex
from tests import nist
from tests.helpers import close, fails, slope, slow, within_sampling_error

T = np.linspace(0, 4, 30)
TRUTH = np.array([3, 1.2, 0.5])
decay = lambda p: p[0] * jnp.exp(-p[1] * T) + p[2]
Y = np.asarray(decay(TRUTH)) + 0.1 * np.random.default_rng(0).normal(size=30)
HARDEST = ("BoxBOD", "MGH10", "MGH17")


def in_units(name):
    return lambda x, units, y_unit, b: y_unit * nist.NONLINEAR[name](b / units, x)


@pytest.mark.parametrize(
    "name", [n if n in HARDEST else pytest.param(n, marks=slow) for n in nist.NONLINEAR]
)
def test_nist(data, name):
    case = nist.load(data / "nist" / "nonlinear" / f"{name}.dat")
    y, p = np.log(case.y) if name == "Nelson" else case.y, len(case.value)
    rng = np.random.default_rng(0)
    for y_unit, span in ((1.0, 0), (1e8, 8), (1e-8, 8)):
        units = 10.0 ** rng.integers(-span, span + 1, p)
        signal = jax.tree_util.Partial(in_units(name), case.x, units, np.array(y_unit))
        for start in case.starts:
            fit = ex.nonlinear_least_squares(signal, y * y_unit, start * units)
            assert fit.ok and nist.digits(fit.value / units, case.value) >= 6
            assert name == "Lanczos1" or nist.digits(fit.std / units, case.std) >= 4


@pytest.mark.parametrize("method", ["lm", "gauss_newton", "newton"])
def test_methods_against_scipy(method):
    tight = {"xtol": 1e-14, "ftol": 1e-14}
    expected = optimize.curve_fit(lambda _, *p: np.asarray(decay(p)), T, Y, [1, 1, 1], **tight)
    fit = ex.nonlinear_least_squares(decay, Y, [1, 1, 1], method=method)
    close((fit.value, fit.cov), expected, 1e-6)


@pytest.mark.parametrize(
    "method", ["lm", pytest.param("gauss_newton", marks=slow), pytest.param("newton", marks=slow)]
)
def test_a_non_finite_trial_step_is_shortened(method):
    close(ex.nonlinear_least_squares(jnp.log, 0.0, 10.0, noise=1.0, method=method).value, 1)


def test_bounds_against_scipy():
    for low, high in [([0, 0, 0.7], [9, 9, 9]), ([0, 0, 0], [9, 1, 9]), ([0, 0, 0], [9, 9, 9])]:
        tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "bounds": (low, high)}
        expected = optimize.least_squares(lambda p: np.asarray(decay(p)) - Y, [1, 0.5, 1], **tight)
        for start in ([1, 0.5, 1], [1, 1, low[2]]):
            fit = ex.nonlinear_least_squares(decay, Y, ex.Bounded(start, low, high))
            close(fit.value, expected.x, 1e-7)
            assert (fit.on_boundary == (expected.active_mask != 0)).all()


@pytest.mark.parametrize(
    "loss", ["huber", pytest.param("soft_l1", marks=slow), pytest.param("cauchy", marks=slow)]
)
@slow
def test_robust_losses(loss):
    y = Y + 5 * np.isin(np.arange(30), [4, 20])
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    expected = optimize.least_squares(
        lambda p: np.asarray(decay(p)) - y, TRUTH, loss=loss, f_scale=0.2, **tight
    )
    close(
        ex.nonlinear_least_squares(decay, y, [1, 1, 1], loss=loss, loss_scale=0.2).value,
        expected.x,
        1e-6,
    )
    automatic = ex.nonlinear_least_squares(decay, y, [1, 1, 1], loss=loss)
    assert (abs(automatic.value - TRUTH) < 3 * automatic.std).all() and automatic.std.max() < 0.15


def test_complex_tone_attains_its_bound():
    tone = lambda p: jnp.exp(1j * (p["omega"] * T + p["phase"]))
    truth = {"omega": 2.0, "phase": 0.3}
    fit = ex.nonlinear_least_squares(tone, tone(truth), {"omega": 1.9, "phase": 0}, noise=0.1)
    close((fit.value, fit.cov), (truth, ex.crlb(lambda p: ex.Gaussian(tone(p), 0.1), truth).cov))


@slow
def test_implicit_derivative_with_a_gap():
    y = np.where(np.arange(30) == 3, np.nan, Y)
    rate = lambda s: (
        (fit := ex.nonlinear_least_squares(decay, y + s * T, [1, 1, 1])).value[1] + fit.std[1]
    )
    close(jax.jit(jax.grad(rate))(0.0), slope(rate, 0.0), 1e-6)


def test_failures():
    fails("UNIDENTIFIABLE", ex.nonlinear_least_squares, lambda p: p[0] * p[1] * T, Y, [1, 1])
    fails("NON_FINITE", ex.nonlinear_least_squares, decay, Y, [1, -1e3, 1])
    with pytest.raises(ValueError, match=r"signal has shape \(30,\)"):
        ex.nonlinear_least_squares(decay, Y[:, None], [1, 1, 1])


@slow
def test_intervals_cover():
    ys = decay(TRUTH) + 0.05 * np.random.default_rng(1).normal(size=(3000, 30))
    fits = jax.vmap(lambda y: ex.nonlinear_least_squares(decay, y, np.ones(3)))(ys)
    low, high = fits.interval()
    assert fits.ok.all()
    within_sampling_error(np.mean((low < TRUTH) & (high > TRUTH), 0), 0.95, 3000)


@slow
def test_a_batch_of_several_groups_equals_its_fits_one_by_one():
    rng = np.random.default_rng(5)
    t = np.sort(rng.uniform(0, 3, (300, 12)))
    y = 2 * np.exp(-rng.uniform(0.5, 2, (300, 1)) * t) + 0.01 * rng.normal(size=t.shape)
    y[270] = np.nan

    def fit(t, y):
        return ex.nonlinear_least_squares(lambda p: p[0] * jnp.exp(-p[1] * t), y, jnp.ones(2))

    batch, single = jax.jit(jax.vmap(fit))(t, y), jax.jit(fit)
    assert np.flatnonzero(~batch.ok).tolist() == [270]
    for lane in (0, 127, 128, 171, 172, 255, 256, 299):
        one = single(t[lane], y[lane])
        close(batch.value[lane], one.value, 1e-9)
        close(batch.std[lane], one.std, 1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("deferring")
def test_errors_and_their_gradient_hold_in_a_batch_of_any_conditioning():
    """A line's errors come by Cholesky's factor near the origin, and by pivoting far from it."""
    steps, y = np.arange(20.0), np.random.default_rng(0).normal(size=20)
    times = np.stack([steps, 1e5 + steps, np.full(20, 3.0)])

    def fit(stretch, t):
        return ex.nonlinear_least_squares(lambda p: p[0] + p[1] * stretch * t, y, [0, 0], noise=1)

    def total(stretch):
        fits = jax.vmap(fit, (None, 0))(stretch, times)
        return fits.std[:2, 1].sum(), fits

    slope, fits = jax.jit(jax.grad(total, has_aux=True))(2.0)
    assert fits.status.tolist() == [0, 0, ex.Status.UNIDENTIFIABLE]
    std = 1 / (2 * np.linalg.norm(steps - steps.mean()))
    close((fits.std[:2, 1], slope), ([std, std], -std))
