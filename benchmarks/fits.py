"""Batches of small fits and solves."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import statsmodels.api as sm
from scipy import linalg, optimize

import estimax as ex
from benchmarks.harness import Contender, Row, compiled, largest_error
from benchmarks.workloads import DATA


def _ours(bare, function, *arguments):
    if bare:
        return Contender("estimax", lambda: function(*arguments))
    return compiled("estimax", function, *arguments)


def noise():
    rng = np.random.default_rng(0)
    ys = 38 * rng.normal(size=(1000, 100)).cumsum(1) + 123 * rng.normal(size=(1000, 100))
    level = ex.StateSpace(1.0, 1.0, 1.0, 1.0)

    def ours(y):
        fit = ex.kalman.learn_noise(level, y)
        return jnp.where(fit.ok, fit.log_likelihood, jnp.nan), fit.value, fit.std

    def theirs():
        with warnings.catch_warnings(action="ignore"):
            models = (
                sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True) for y in ys[:50]
            )
            fits = [model.fit(disp=False) for model in models]
            return np.array([fit.llf for fit in fits]), [fit.bse for fit in fits]

    # statsmodels stops early, so the test is that it comes close to our maximum and never beats it.
    gap = lambda a, b: (
        np.inf
        if np.isnan(a[0]).any() or (b[0] > a[0][:50] + 1e-7).any()
        else np.median(a[0][:50] - b[0])
    )
    contenders = [
        compiled("estimax", jax.vmap(ours), ys),
        Contender("statsmodels", theirs, 0.05, tolerance=1e-2),
    ]
    return Row("1,000 noise fits", contenders, {"statsmodels": (20, 30)}, gap)


def curves():
    rng, t, start = np.random.default_rng(0), np.linspace(0, 4, 50), np.array([1.0, 1.0, 0.0])
    truth = np.array([2.5, 1.3, 0.5]) * rng.uniform(0.8, 1.2, (10_000, 3))
    decay = lambda p, exp=jnp.exp: p[0] * exp(-p[1] * t) + p[2]
    ys = decay(truth.T[:, :, None], np.exp) + 0.05 * rng.normal(size=(10_000, 50))

    def ours(y):
        fit = ex.nonlinear_least_squares(decay, y, start)
        return jnp.where(fit.ok, fit.value, jnp.nan), fit.std

    def with_optimistix(y):
        solver = optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-6)
        p = optimistix.least_squares(
            lambda p, _: decay(p) - y, solver, jnp.array(start), throw=False
        ).value
        J = jax.jacfwd(decay)(p)
        return p, jnp.sqrt(jnp.diag(jnp.linalg.inv(J.T @ J)) * ((decay(p) - y) ** 2).sum() / 47)

    def with_scipy():
        fits = [optimize.curve_fit(lambda _, *p: decay(p, np.exp), t, y, start) for y in ys[:500]]
        return np.array([p for p, _ in fits]), np.array([np.sqrt(np.diag(cov)) for _, cov in fits])

    contenders = [
        compiled("estimax", jax.vmap(ours), ys),
        compiled("Optimistix", jax.vmap(with_optimistix), ys, tolerance=1e-4),
        Contender("SciPy", with_scipy, 0.05, tolerance=1e-3),
    ]
    return Row("10,000 curve fits", contenders, {"SciPy": (10, 10), "Optimistix": (5, 6)})


def airline(bare=False):
    y = np.log(np.loadtxt(DATA / "series" / "airline.csv", delimiter=",", skiprows=1)[:, 2])
    model = ex.models.trend() + ex.models.seasonal(12)
    xp = np if bare else jnp
    theirs = sm.tsa.UnobservedComponents(y, "lltrend", freq_seasonal=[{"period": 12}])

    def ours(y):
        fit = ex.kalman.learn_noise(model, y)
        variances = lambda x: xp.append(x["R"], xp.diag(x["Q"])[:3])
        return xp.where(fit.ok, variances(fit.value), xp.nan), variances(fit.std)

    def with_statsmodels():
        with warnings.catch_warnings(action="ignore"):
            fit = theirs.fit(disp=False)
            return fit.llf, fit.bse

    # statsmodels stops early, so the test is that its own likelihood prefers our estimate.
    shortfall = lambda a, b: b[0] - theirs.loglike(np.asarray(a[0]))
    contenders = [
        _ours(bare, ours, y),
        Contender("statsmodels", with_statsmodels, tolerance=1e-3),
    ]
    return Row(
        "trend and season, a fit",
        contenders,
        {"statsmodels": (3, 3) if bare else (4, 6)},
        shortfall,
    )


def airline_bare():
    return airline(bare=True)


def tall(bare=False):
    rng = np.random.default_rng(0)
    H = rng.normal(size=(10**6, 20))
    y = H @ rng.normal(size=20) + rng.normal(size=len(H))

    def ours(H, y):
        fit = ex.least_squares(H, y)
        return (np if bare else jnp).where(fit.ok, fit.value, np.nan), fit.std

    solve = lambda driver: linalg.lstsq(H, y, lapack_driver=driver, check_finite=False)[0]
    contenders = [
        _ours(bare, ours, H, y),
        Contender("SciPy's gelsy", lambda: solve("gelsy")),
        Contender("SciPy's gelsd", lambda: solve("gelsd")),
    ]
    error = lambda ours, theirs: largest_error(ours[0], theirs)  # they give no errors
    return Row("least squares, 10⁶ × 20", contenders, {"SciPy's gelsy": (1.5, 1.5)}, error)


def tall_bare():
    return tall(bare=True)


def levinson():
    x = np.random.default_rng(0).normal(size=(10_000, 128))
    r = np.stack([(x[:, k:] * x[:, : 128 - k]).sum(1) for k in range(17)], 1)
    contenders = [
        compiled("estimax", jax.vmap(ex.wiener.levinson), r),
        Contender(
            "SciPy", lambda: np.array([linalg.solve_toeplitz(row[:-1], row[1:]) for row in r])
        ),
    ]
    error = lambda ours, theirs: np.abs(ours.coefficients - theirs).max()
    return Row("10,000 Levinson solves", contenders, {"SciPy": (10, 10)}, error)


def _textbook_rls(H, y, forgetting):
    weights, P = np.zeros(H.shape[1]), 100 * np.eye(H.shape[1])
    means = np.empty(H.shape)
    for t, (h, value) in enumerate(zip(H, y, strict=True)):
        reach = P @ h
        gain = reach / (forgetting + h @ reach)
        weights = means[t] = weights + gain * (value - h @ weights)
        P = (P - np.outer(gain, h @ P)) / forgetting
    return means


def _rls(taps, steps, targets):
    rng = np.random.default_rng(0)
    H = np.asarray(ex.linear.fir(rng.normal(size=steps), taps))
    y = H @ rng.normal(size=taps) + 0.01 * rng.normal(size=steps)
    options = {"prior": ex.Gaussian(0, 100), "forgetting": 0.999, "cov_history": False}
    contenders = [
        compiled("estimax", lambda H, y: ex.rls(H, y, **options).mean, H, y),
        Contender("NumPy loop", lambda: _textbook_rls(H, y, 0.999)),
    ]
    return Row(f"RLS, {taps} taps", contenders, {"NumPy loop": targets})


def rls_16():
    return _rls(16, 20_000, (3, 20))


def rls_128():
    return _rls(128, 5000, (2, 4))
