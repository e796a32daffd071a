"""ARIMA, regression and cycles, against published fits, statsmodels and closed forms."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from statsmodels.tsa.api import SARIMAX
from statsmodels.tsa.arima_process import arma_acovf

import estimax as ex
from benchmarks import arima as study
from tests.helpers import KEY, close, compiles, slope, slow

K, M = ex.kalman, ex.models
RNG = np.random.default_rng(0)
Y = RNG.normal(size=60).cumsum()


def airline(p):
    return M.arima(ma=p["ma"], d=1, seasonal_ma=p["seasonal"], D=1, period=12, q=p["sigma"] ** 2)


def like_stata(fit, log_likelihood, **published):
    assert fit.ok and abs(fit.log_likelihood - log_likelihood) < 2e-4
    for name, (value, error) in published.items():
        assert np.all(np.abs(fit.value[name] - np.array(value)) < fit.std[name] / 100), name
        assert error is None or np.all(np.abs(fit.std[name] / np.array(error) - 1) < 0.02), name


@pytest.mark.parametrize("double", [False, pytest.param(True, marks=slow)])
def test_the_airline_model_is_statas(data, double):
    y = np.log(pd.read_csv(data / "series" / "airline.csv").passengers)
    with jax.enable_x64(double):
        start = {"ma": ex.Invertible(0), "seasonal": ex.Invertible(0), "sigma": ex.Positive(1)}
        fit = ex.mle(airline, y, start)
        published = {"ma": (-0.4018324, 0.0896442), "seasonal": (-0.5569342, 0.0731055)}
        like_stata(fit, 244.69651, **published, sigma=(0.0367167, None))
        close((fit.aic, fit.bic), (6 - 2 * 244.69651, 3 * np.log(131) - 2 * 244.69651), 1e-6)


@slow
@pytest.mark.parametrize("double", [False, True])
def test_the_consumption_regression_is_statas(data, double):
    table = pd.read_csv(data / "series" / "consumption_m2.csv").assign(constant=1)
    with jax.enable_x64(double):
        errors = lambda p: M.arima(p["ar"], p["ma"], q=p["sigma"] ** 2)
        model = lambda p: M.regression(table[["constant", "m2"]], coefficients=p["b"]) + errors(p)
        start = {"ar": ex.Stationary(0), "ma": ex.Invertible(0), "sigma": ex.Positive(1)}
        like_stata(
            ex.mle(model, table.consumption, start | {"b": [0, 0]}),
            -340.50774,
            b=([-36.09872, 1.122029], [33.95924, 0.0324069]),
            ar=(0.9348486, 0.039903),
            ma=(0.3090592, 0.1125186),
            sigma=(9.655308, None),
        )


@pytest.mark.parametrize("seed", [0, *(pytest.param(i, marks=slow) for i in range(1, 8))])
def test_the_likelihood_is_that_of_the_differences(seed):
    rng = np.random.default_rng(seed)
    (p, q, d), (P, Q, D), period = rng.integers(0, 3, 3), rng.integers(0, 2, 3), 4
    ar, ma, sar, sma = (rng.uniform(-0.45, 0.45, size) for size in (p, q, P, Q))
    model = M.arima(ar, ma, d=d, seasonal_ar=sar, seasonal_ma=sma, D=D, period=period, q=2.0)
    z = np.diff(Y, d)
    z, spaced = z[period:] - z[:-period] if D else z, lambda x: np.r_[1, np.kron(x, [0, 0, 0, 1])]
    polynomials = np.convolve(np.r_[1, -ar], spaced(-sar)), np.convolve(np.r_[1, ma], spaced(sma))
    cov = linalg.toeplitz(arma_acovf(*polynomials, len(z), 2.0))
    close(K.log_likelihood(model, Y), stats.multivariate_normal.logpdf(z, cov=cov))

    gappy = np.where(rng.random(len(Y)) < 0.15, np.nan, Y)
    peer = SARIMAX(gappy, order=(p, d, q), seasonal_order=(P, D, Q, period), use_exact_diffuse=True)
    theirs = peer.smooth(np.r_[ar, ma, sar, sma, 2]).get_forecast(6)
    ours = K.forecast(model, gappy, 6)
    close(ours.observation_mean[:, 0], theirs.predicted_mean, 1e-7)
    close(ours.observation_cov[:, 0, 0], theirs.var_pred_mean, 1e-7)


def test_a_random_walk_is_fitted_by_its_steps():
    fit = ex.mle(lambda q: M.arima(d=1, q=q), Y, ex.Positive(5.0))
    variance = np.mean(np.diff(Y) ** 2)
    close(fit.value, variance, 1e-7)
    close(fit.log_likelihood, stats.norm.logpdf(np.diff(Y), 0, variance**0.5).sum())


@slow
def test_the_invertible_twin_and_a_unit_root():
    model = lambda p: M.arima(ma=p["ma"], q=p["q"])
    start = {"ma": ex.Invertible([0, 0]), "q": ex.Positive(1)}
    y = np.convolve(np.random.default_rng(1).normal(size=2000), [1, 2.5, 1], "valid")
    fit = ex.mle(model, y, start)  # the roots -2 and -1/2 become -2 and -2
    assert fit.ok and np.all(np.abs(fit.value["ma"] - np.array([1, 0.25])) < 3 * fit.std["ma"])
    assert abs(fit.value["q"] - 4) < 3 * fit.std["q"]
    plain = ex.mle(model, y, fit.value)
    close((fit.value, fit.cov), (plain.value, plain.cov), 1e-6)

    overdone = np.diff(np.random.default_rng(1).normal(size=60))
    fit = ex.mle(model, overdone, start | {"ma": ex.Invertible([0])})
    assert fit.ok and fit.value["ma"] == -1 and fit.on_boundary["ma"]
    again = ex.mle(model, overdone, start | {"ma": ex.Invertible(fit.value["ma"])})
    close(again.value, fit.value, 1e-6)


@slow
@pytest.mark.parametrize("double", [False, True])
def test_overdifferenced_series_converge_on_or_beside_the_unit_circle(double):
    def profile(y, ma):
        cov = linalg.toeplitz(np.r_[1 + ma**2, ma, np.zeros(len(y) - 3)])
        q = np.diff(y) @ np.linalg.solve(cov, np.diff(y)) / len(cov)
        return -(len(cov) * np.log(2 * np.pi * np.e * q) + np.linalg.slogdet(cov)[1]) / 2

    model, on_circle = lambda p: M.arima(ma=p["ma"], d=1, q=p["q"]), 0
    for y in np.random.default_rng(0).normal(size=(20, 200)):
        with jax.enable_x64(double):
            fit = ex.mle(model, y, {"ma": ex.Invertible(0), "q": ex.Positive(1)})
        ma, nudge = float(fit.value["ma"]), float(fit.std["ma"]) / 10
        assert fit.ok and fit.steps < 30 and fit.on_boundary["ma"] == (ma == -1)
        assert abs(fit.log_likelihood - (top := profile(y, ma))) < 1e-3
        assert profile(y, ma - nudge) < top > profile(y, ma + nudge)
        on_circle += ma == -1
    assert 5 < on_circle < 20


@slow
@pytest.mark.parametrize("wrapper", [ex.Positive(1), ex.Bounded(1, 0, 3)])
def test_any_maximum_that_lies_just_on_a_limit(wrapper):
    fit = ex.mle(lambda mean: ex.Gaussian(mean, 1.0), [-2, -1, 1, 2], wrapper)
    assert fit.ok and fit.on_boundary and fit.value == 0 and fit.steps < 30
    close(fit.std, 0.5, 1e-3)


@slow
@pytest.mark.parametrize(("kind", "sign"), [(ex.Stationary, -1), (ex.Invertible, 1)])
def test_the_charts_cover_their_regions_and_no_more(kind, sign):
    rng = np.random.default_rng(0)
    for order in (1, 2, 3, 6):
        wrapper, u = kind(np.zeros(order)), rng.uniform(-1.5, 1.5, order)
        x = np.asarray(wrapper._decode(u))
        assert np.abs(np.roots(np.r_[1, sign * x])).max() < 1
        close(kind(x)._encode(x), u, 1e-6)
        first, second = wrapper._derivatives(u)
        for axis, slopes, bends in zip(np.eye(order), first.T, second.T, strict=True):
            along = lambda t, f=wrapper._decode, u=u, axis=axis: f(u + t * axis)
            close(slopes, slope(along, 0.0), 1e-7)
            close(bends, slope(lambda t, f=along: slope(f, t, 1e-3), 0.0, 1e-3), 1e-4)
        for x in rng.uniform(-1.2, 1.2, (20, order)):
            inside = np.abs(np.roots(np.r_[1, sign * x])).max() < 1
            refusal = pytest.raises(ValueError, match="unit circle")
            with contextlib.nullcontext() if inside else refusal:
                kind(x)


@slow
@pytest.mark.filterwarnings("ignore:Non-(stationary|invertible)", "ignore:Maximum Likelihood")
@pytest.mark.parametrize("seeds", [(127, 151), (164, 20)])
def test_fits_from_zeros_do_not_run_along_the_ridge(seeds, float32):
    for seed in seeds:
        fit = study.ours(*(case := study.draw(seed)))
        assert fit.ok and study.lead(*case, fit, study.theirs(*case)[0]) > -study.SLACK


@slow
def test_a_bound_a_batch_and_a_slope():
    model, T = lambda p: M.arima(p["ar"], p["ma"], d=1), 4000
    bound = ex.crlb(model, {"ar": ex.Stationary(0.6), "ma": ex.Invertible(0.3)}, like=np.zeros(T))
    cross = 1 / (1 + 0.6 * 0.3)  # Box and Jenkins' large-sample information
    close(bound.fisher / T, [[1 / (1 - 0.6**2), cross], [cross, 1 / (1 - 0.3**2)]], 2e-3)

    start = {"ar": ex.Stationary(0), "ma": ex.Invertible(0)}
    y = model({"ar": 0.6, "ma": 0.3}).sample(KEY, like=Y)
    fitted = lambda s: (fit := ex.mle(model, s * y, start)).value["ar"] + fit.bic / 100
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(fitted)))(jnp.array([1.0, 1.1]))
    close(values[0], fitted(1.0), 1e-7)
    close(slopes[0], slope(fitted, 1.0), 1e-5)


def test_fixed_coefficients_are_least_squares_and_forecast_from_future_regressors():
    X = pd.DataFrame(RNG.normal(size=(63, 2)), columns=["price", "rain"])
    model, design = M.level(0, R=2.0) + M.regression(X[:60]), np.c_[np.ones(63), X]
    cov = 2 * np.linalg.inv(design[:60].T @ design[:60])
    mean = cov @ design[:60].T @ Y / 2
    smoothed = K.smooth(model, Y)
    close((smoothed.mean[0], smoothed.cov[0]), (mean, cov))
    assert smoothed.names == model.names == ("level", "price", "rain")
    ahead = K.forecast(model, Y, 3, X=X[60:][["rain", "price"]])
    close(ahead.observation_mean[:, 0], design[60:] @ mean)
    close(ahead.observation_cov[:, 0, 0], np.diag(design[60:] @ cov @ design[60:].T) + 2)
    close(ahead.components()["regression"].mean[:, 0], X[60:] @ mean[1:])
    with pytest.raises(ValueError, match=r"columns \['price', 'snow'\]"):
        K.forecast(model, Y, 3, X=X[60:].rename(columns={"rain": "snow"}))
    with pytest.raises(ValueError, match="future regressors as X="):
        K.forecast(model, Y, 3)
    with pytest.raises(ValueError, match="62 rows, but y with the forecast has 63"):
        K.forecast(model, Y, 3, X=X[61:])


@slow
def test_only_drifting_coefficients_learn_a_drift():
    X = np.random.default_rng(2).normal(size=(400, 2))
    model = M.regression(X, q=[0, 0.05]) + M.arma(q=0.5)
    y = K.simulate(model, KEY).observations
    fit = K.learn_noise(model, y, R="fixed")
    build = lambda q: M.regression(X, q=q[0] * np.array([0, 1])) + M.arma(q=q[1])
    close(np.diag(fit.value["Q"]), np.r_[0, ex.mle(build, y, ex.Positive([1, 1])).value], 1e-6)
    assert fit.names == ("Q[1,1]", "Q[2,2]") and fit.model.names == model.names
    close(K.em(model, y, R="fixed").value, fit.value, 1e-6)


def test_a_damped_cycle_has_a_damped_cosine_for_its_autocovariance():
    lags = np.arange(len(Y))
    cov = linalg.toeplitz(3 / (1 - 0.9**2) * 0.9**lags * np.cos(2 * np.pi * lags / 7.5))
    found = K.log_likelihood(M.cycle(7.5, 0.9, q=3.0), Y)
    close(found, stats.multivariate_normal.logpdf(Y, cov=cov))
    assert M.cycle(7.5).diffuse == (True, True)


@slow
def test_the_sunspot_cycle(data, float32):
    y = np.sqrt(pd.read_csv(data / "series" / "sunspots.csv").sunspots)
    model = lambda p: M.level(p["v"][0], R=p["v"][1]) + M.cycle(p["T"], p["kept"], q=p["v"][2])
    fit = ex.mle(model, y, {"T": 9, "kept": ex.Bounded(0.5, 0, 1), "v": ex.Positive([1, 1, 1])})
    assert fit.ok and abs(fit.value["T"] - 11) < 3 * fit.std["T"] < 1


@slow
def test_other_names_and_lengths_compile_nothing():
    start = {"ma": ex.Invertible(0), "seasonal": ex.Invertible(0), "sigma": ex.Positive(1)}
    y = np.asarray(airline({"ma": -0.4, "seasonal": -0.5, "sigma": 1}).sample(KEY, np.zeros(90)))
    with jax.enable_x64(False):
        ex.mle(airline, y, start)
        assert compiles(lambda: ex.mle(airline, pd.Series(y[:85]), start)) == 0


MISTAKES = {
    "12 steps, but the model's differencing uses up 13": lambda: ex.mle(
        airline, Y[:12], {"ma": 0, "seasonal": 0, "sigma": 1}
    ),
    "1 steps, but the model's differencing": lambda: K.forecast(M.arima(d=2), [1.0], 5),
    "period is 1": lambda: M.arima(D=1),
    "d must be at least 0": lambda: M.arima(d=-1),
    "seasonal_ar is not stationary": lambda: M.arima(seasonal_ar=[1.0], period=4),
    r"ma has shape \(1, 2\)": lambda: M.arima(ma=[[1, 2]]),
    "X is NaN at index 1": lambda: M.regression([1, np.nan]),
    "coefficients has shape": lambda: M.regression([1, 2], coefficients=[1, 2]),
    "X is for a sum of models.regression": lambda: K.forecast(M.level(), Y, 1, X=[1]),
    "damping must be": lambda: M.cycle(5, 1.1),
    "more than 2": lambda: M.cycle(2),
    "is not stationary": lambda: ex.Stationary([1.0]),
    "is not invertible": lambda: ex.Invertible([0.5, 1.0, 1.0]),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_mistakes_are_named(words):
    with pytest.raises(ValueError, match=words):
        MISTAKES[words]()
