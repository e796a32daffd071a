"""State-space problems."""

import itertools

import jax
import numpy as np

import estimax as ex
from tests import reference
from tests.differential.trial import Errors, Trial, compare, log_uniform, with_gaps, worst

K, M = ex.kalman, ex.models
AHEAD = 12


def exactly(build):
    with jax.enable_x64(True):
        return reference.arrays(build())


def simulated(rng, model, first, T):
    at = lambda name, t: x[t] if (x := model[name]).ndim == 3 else x

    def noise(cov):
        values, vectors = np.linalg.eigh(cov)
        return vectors @ (np.sqrt(np.abs(values)) * rng.normal(size=len(cov)))

    x, rows = first + noise(model["P0"]) * (np.diag(model["P0"]).max() < 1e3 * model["R"].max()), []
    for t in range(T):
        rows.append(at("H", t) @ x + noise(at("R", t)))
        x = at("F", t) @ x + noise(at("Q", t))
    return np.array(rows)


def every_pass(rng, label, build, first, T):
    """`build(steps)` is the model for that many."""
    model = exactly(lambda: build(T + AHEAD))
    y, middle = with_gaps(rng, simulated(rng, model, first, T)), T * 3 // 4
    past, whole = build(T), build(T + AHEAD)
    run = lambda y: (K.smooth(past, y), K.filter(past, y), K.forecast(whole, y, AHEAD))

    def judge(smoothed, filtered, forecast):
        right = reference.kalman(model, np.vstack([y, np.nan * y[:AHEAD]]))
        so_far = reference.kalman(model, y[: middle + 1])
        variances = lambda cov: np.diagonal(cov, 0, -2, -1)
        moments = lambda x, rows: (x.mean[rows], variances(x.cov[rows]))
        H, R = (x[T:] if x.ndim == 3 else x for x in (model["H"], model["R"]))
        seen = (H @ right.mean[T:, :, None])[..., 0], variances(H @ right.cov[T:] @ H.mT + R)
        # A likelihood is compared as what it is used for: a tenth of a unit per thousand terms.
        total = np.abs([x.log_likelihood - right.log_likelihood for x in (smoothed, filtered)])
        return worst(
            compare(*moments(smoothed, ...), *moments(right, slice(T))),
            compare(*moments(filtered, -1), *moments(right, T - 1)),
            compare(*moments(filtered, middle), *moments(so_far, -1)),
            compare(*moments(forecast, ...), *moments(right, slice(T, None))),
            compare(forecast.observation_mean, variances(forecast.observation_cov), *seen),
            Errors(total.max() / (1 + y.size / 1000), 0, True),
        )

    return Trial(f"{label}, T = {T}", run, y, judge)


def structural(rng):
    unit, offset = log_uniform(rng, 1e-6, 1e6), log_uniform(rng, 1, 3e3)
    period, harmonics = [(4, 2), (12, 6), (24, 3), (52.18, 3), (52.18, 10), (365.25, 3)][
        rng.integers(6)
    ]
    T, extra = (
        int(max(3 * period, 40) * log_uniform(rng, 1, 6)),
        rng.choice(["", "AR", "regressor"]),
    )
    q = unit**2 * log_uniform(rng, [1e-4, 1e-8, 1e-6], [1, 1e-3, 1e-2]) * (rng.random(3) < 0.7)
    pole, x = rng.uniform(-0.5, 0.98), rng.choice([0, 20, 1000]) + rng.normal(size=T + AHEAD)

    def build(steps):
        model = M.trend(q[0], q[1], R=unit**2) + M.seasonal(period, harmonics, q=q[2])
        if extra == "regressor":
            return model + ex.StateSpace(1.0, x[:steps, None, None], 0.0, 0.0)
        return model + M.arma([pole], q=unit**2) if extra else model

    first = rng.normal(size=build(T).states) * log_uniform(rng, 1, 30)
    first[:2] = offset, 0.05 * rng.normal()
    return every_pass(rng, f"period {period} × {harmonics} {extra}", build, unit * first, T)


def tracking(rng):
    T, dimensions, step = (
        int(log_uniform(rng, 30, 2000)),
        rng.integers(1, 4),
        log_uniform(rng, 0.01, 60),
    )
    t = 1.7e9 + step * np.cumsum(rng.exponential(size=T + AHEAD) + 1e-3)
    std, order = log_uniform(rng, 1e-3, 100), rng.choice([2, 2, 3])
    q = std**2 / step ** (2 * order - 1) * log_uniform(rng, 1e-8, 1e-2) / T ** (2 * order - 4)
    scales = np.repeat(std / step ** np.arange(order), dimensions)
    start = {} if rng.random() < 0.5 else {"P0": 1e8 * scales**2}
    kind = M.constant_velocity if order == 2 else M.constant_acceleration
    build = lambda steps: kind(t[:steps], dimensions, q=q, R=std**2, **start)
    sizes = np.repeat([log_uniform(rng, 1, 1e4), 1, 1 / T][:order], dimensions)
    label = f"order {order} in {dimensions}-D, {'wide' if start else 'diffuse'}"
    return every_pass(rng, label, build, scales * sizes * rng.normal(size=len(sizes)), T)


def noise_learning(rng):
    T, unit, sloped = (
        int(log_uniform(rng, 60, 400)),
        log_uniform(rng, 1e-6, 1e6),
        rng.random() < 0.4,
    )
    build = lambda v: M.trend(*v[:2], R=v[2]) if sloped else M.level(v[0], R=v[1])
    truth = unit**2 * np.r_[log_uniform(rng, 0.01, 3), [log_uniform(rng, 1e-4, 0.01)] * sloped, 1]
    model = exactly(lambda: build(truth))
    first = unit * np.array([log_uniform(rng, 1, 3e3), 0.1][: 1 + sloped])
    y, start = (
        with_gaps(rng, simulated(rng, model, first, T)),
        truth * log_uniform(rng, 1e-3, 1e3, len(truth)),
    )

    def judge(fit):
        value, std = (np.r_[np.diag(x["Q"]), x["R"][0]].astype(float) for x in (fit.value, fit.std))
        if not np.isfinite(std).all():
            return Errors(np.inf, np.inf, True)
        total = lambda v: reference.kalman(
            model | {"Q": np.diag(v[:-1]), "R": v[-1:, None] + 1e-12 * unit**2}, y
        )[2]
        free, steps = value > 0, np.diag(np.where(value > 0, np.minimum(std, value), std) / 100)
        peak, axes = total(value), steps[free]
        if any(total(value + step) > peak + 1e-4 for step in steps[~free]):
            return Errors(np.inf, 0, True)  # a variance of zero ought to grow
        slope = np.array([total(value + a) - total(value - a) for a in axes]) / 2
        bend = np.zeros((len(axes), len(axes)))
        for (i, a), (j, b) in itertools.combinations_with_replacement(enumerate(axes), 2):
            corners = (total(value + s * a + r * b) * s * r for s in (1, -1) for r in (1, -1))
            bend[i, j] = bend[j, i] = -sum(corners) / 4
        size, cov = np.diag(steps)[free], np.linalg.inv(bend)
        return compare(
            value[free], std[free] ** 2, value[free] + size * (cov @ slope), size**2 * np.diag(cov)
        )

    return Trial(
        f"{len(truth)} variances, T = {T}", lambda y: (K.learn_noise(build(start), y),), y, judge
    )
