"""One wait, timed in this fresh process after the imports: `python first_calls.py NAME ...`.

It prints the seconds, the number of programs compiled, and the CPU seconds. It uses public names
alone, so that it also runs on an earlier release. A case sets itself up and returns the call.
"""

import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import estimax as ex

RNG = np.random.default_rng(0)
F, H, Q, R = np.eye(4) + 0.1 * np.eye(4, k=2), np.eye(2, 4), 0.1 * np.eye(4), np.eye(2)
TRACK = RNG.normal(size=(200, 2))
STREAMED = 2000


def walk(steps):
    return np.cumsum(2 * RNG.normal(size=steps)) + 5 * RNG.normal(size=steps)


def tracker():
    return ex.StateSpace(F, H, Q, R, P0=np.eye(4))


def fit_level(y):
    return ex.kalman.learn_noise(ex.StateSpace(1, 1, 1, 1), y).check()


def level():
    y = walk(100)
    return lambda: fit_level(y)


def longer_level():
    fit_level(walk(100))
    y = walk(101)
    return lambda: fit_level(y)


def filtered():
    return lambda: ex.kalman.filter(tracker(), TRACK).check()


def smoothed():
    return lambda: ex.kalman.smooth(tracker(), TRACK).check()


def forecast():
    return lambda: ex.kalman.forecast(tracker(), TRACK, 10).check()


def dynamax(function):
    from dynamax.linear_gaussian_ssm import inference

    def run(Q, R, y):
        params = inference.make_lgssm_params(jnp.zeros(4), jnp.eye(4), F, Q, H, R)
        return getattr(inference, function)(params, y)

    return run


def dynamax_filter():
    run = jax.jit(dynamax("lgssm_filter"))
    return lambda: run(Q, R, TRACK)


def dynamax_smoother():
    run = jax.jit(dynamax("lgssm_smoother"))
    return lambda: run(Q, R, TRACK)


def dynamax_gradient():
    run = dynamax("lgssm_filter")
    gradient = jax.jit(jax.value_and_grad(lambda *x: run(*x).marginal_loglik, (0, 1)))
    return lambda: gradient(Q, R, TRACK)


def jitted(function):
    """Its inputs are arguments, as dynamax's are."""
    call = lambda Q, R, y: getattr(ex.kalman, function)(ex.StateSpace(F, H, Q, R, P0=np.eye(4)), y)
    return lambda: jax.jit(call)(Q, R, TRACK)


def dynamax_likelihood():
    run = dynamax("lgssm_filter")
    return lambda: jax.jit(lambda *x: run(*x).marginal_loglik)(Q, R, TRACK)


def training(loss, states, library):
    from benchmarks.training import gradients

    functions, arguments = gradients(loss, int(states))
    arguments = jax.block_until_ready(jax.device_put(arguments))
    return lambda: jax.jit(functions[library])(*arguments)


def decay(points):
    x = np.sort(RNG.uniform(0, 4, points))
    y = 2.5 * np.exp(-1.3 * x) + 0.5 + 0.05 * RNG.normal(size=points)
    return lambda p: p[0] * jnp.exp(-p[1] * x) + p[2], y


def curve(points=50):
    signal, y = decay(points)
    return lambda: ex.nonlinear_least_squares(signal, y, [1, 1, 0]).check()


def curve_new_x():
    curve()()
    return curve()


def curve_new_size():
    curve()()
    return curve(57)


def optimistix_curve():
    import optimistix

    (signal, y), solver = decay(50), optimistix.LevenbergMarquardt(rtol=1e-4, atol=1e-4)
    start = np.array([1.0, 1, 0])
    return lambda: optimistix.least_squares(lambda p, _: signal(p) - y, solver, jnp.array(start))


def jitted_curve():
    signal, y = decay(50)
    return lambda: jax.jit(lambda y: ex.nonlinear_least_squares(signal, y, [1, 1, 0]))(y).check()


def jitted_optimistix_curve():
    import optimistix

    (signal, y), solver = decay(50), optimistix.LevenbergMarquardt(rtol=1e-4, atol=1e-4)

    def fit(y):
        p = optimistix.least_squares(
            lambda p, _: signal(p) - y, solver, jnp.array([1.0, 1, 0])
        ).value
        J = jax.jacfwd(signal)(p)
        return p, jnp.linalg.inv(J.T @ J) * ((signal(p) - y) ** 2).sum() / 47

    return lambda: jax.jit(fit)(y)


def mixture():
    x = np.concatenate([RNG.normal(size=(150, 2)), 4 + RNG.normal(size=(150, 2))])
    start = ex.GaussianMixture([0.5, 0.5], [[-1, 0], [3, 3]], [np.eye(2)] * 2)
    return lambda: ex.fit_mixture(x, start).check()


def _counts():
    from numpyro import distributions

    model = lambda p: distributions.NegativeBinomial2(p["mean"], p["size"]).expand([200])
    return model, {"mean": ex.Positive(4.0), "size": ex.Positive(2.0)}


def simulated_bound():
    model, params = _counts()
    return lambda: ex.crlb(model, params, key=jax.random.key(0)).check()


def jitted_density():
    (model, start), y = _counts(), RNG.negative_binomial(3, 0.4, 200).astype(float)
    return lambda: jax.jit(lambda y: ex.mle(model, y, start))(y).check()


def _rate(y):
    return ex.bayes.posterior(ex.Exponential, ex.Exponential(1.0), y)


def jitted_posterior():
    return lambda: jax.jit(_rate)(RNG.exponential(size=50)).check()


def risk():
    options = {"key": jax.random.key(0), "trials": 100, "like": np.ones(10)}
    return lambda: ex.bayes.risk(_rate, ex.Exponential, ex.Exponential(1.0), **options).check()


def arima_batch():
    ys = np.stack([walk(200) for _ in range(8)])
    return lambda: jax.jit(jax.vmap(fit_arima))(ys).check()


def structural():
    t = np.arange(144)
    y = walk(144) + 0.5 * t + 20 * np.sin(2 * np.pi * t / 12)
    return lambda: ex.kalman.learn_noise(ex.models.trend() + ex.models.seasonal(12), y).check()


def var():
    y = RNG.normal(size=(200, 2))
    for t in range(1, len(y)):
        y[t] += np.array([[0.5, 0.2], [-0.1, 0.6]]) @ y[t - 1]
    model = lambda p: ex.StateSpace(p["F"], np.eye(2), p["Q"], 0.0, P0="stationary")
    return lambda: ex.mle(model, y, {"F": np.zeros((2, 2)), "Q": ex.Covariance(np.eye(2))}).check()


def fit_arima(y):
    model = lambda p: ex.models.arima(p["ar"], p["ma"], d=1, q=p["q"])
    return ex.mle(
        model, y, {"ar": ex.Stationary([0]), "ma": ex.Invertible([0]), "q": ex.Positive(1)}
    )


def arima():
    y = walk(200)
    return lambda: fit_arima(y).check()


def two_modes():
    return ex.Switching([tracker(), tracker().replace(Q=10 * Q)], [[0.9, 0.1], [0.1, 0.9]])


def switching_filter():
    return lambda: ex.kalman.filter(two_modes(), TRACK).check()


def switching_smoother():
    return lambda: ex.kalman.smooth(two_modes(), TRACK).check()


def transition():
    y = np.asarray(ex.kalman.simulate(two_modes(), jax.random.key(0), 200).observations)
    return lambda: ex.kalman.learn_transition(two_modes(), y).check()


def particle_filter(function="filter"):
    run = getattr(ex.particle, function)
    return lambda: run(tracker(), TRACK, key=jax.random.key(0)).check()


def particle_smoother():
    return particle_filter("smooth")


def rls(taps, **options):
    design = np.lib.stride_tricks.sliding_window_view(RNG.normal(size=500 + taps), taps)
    y = design @ RNG.normal(size=taps) + 0.01 * RNG.normal(size=len(design))
    return lambda: ex.rls(design, y, forgetting=0.999, **options).check()


def rls_16():
    return rls(16, prior=ex.Gaussian(0, 100))


def rls_128():
    return rls(128, prior=ex.Gaussian(0, 100))


def rls_128_without_prior():
    return rls(128)


def posterior():
    y = RNG.exponential(size=50)
    return lambda: ex.bayes.posterior(ex.Exponential, ex.Exponential(1.0), y).check()


def tone_posterior():
    t = np.arange(1000) / 100
    y = np.sin(2 * np.pi * 40.07 * t) + RNG.normal(size=1000)
    model = lambda f: ex.Gaussian(jnp.sin(2 * jnp.pi * f * t), 1.0)
    return lambda: ex.bayes.posterior(model, ex.Flat(), y, support=(0, 50)).check()


def batch():
    model, ys = ex.StateSpace(1, 1, 1, 1), np.stack([walk(100) for _ in range(1000)])
    return lambda: jax.jit(jax.vmap(lambda y: ex.kalman.learn_noise(model, y)))(ys).check()


def many_series():
    return [walk(steps) for steps in RNG.integers(50, 2001, 300)]


def loop():
    ys = many_series()
    return lambda: [fit_level(y).std for y in ys]


def statsmodels_loop():
    from statsmodels.tsa.api import UnobservedComponents

    warnings.simplefilter("ignore")
    fit = lambda y: UnobservedComponents(y, "llevel", use_exact_diffuse=True).fit(disp=False)
    ys = many_series()
    return lambda: [fit(y).bse for y in ys]


def streamed(step):
    """Warm, since a control loop runs for long."""
    rows = [(RNG.normal(size=2), F + dt * np.eye(4, k=2)) for dt in RNG.uniform(0, 0.1, STREAMED)]
    for row in rows[:3]:
        step(*row)
    return lambda: [step(*row) for row in rows]


def stream(changing=False):
    model = tracker()
    state = ex.kalman.initial(model)

    def step(y, F):
        nonlocal state
        state = ex.kalman.update(model, state, y)
        state = ex.kalman.predict(model.replace(F=F) if changing else model, state)
        return np.asarray(state.mean)

    return streamed(step)


def extended_stream(wrap=lambda function: function):
    f, h = lambda x: F @ x - 0.01 * jnp.sin(x), lambda x: x[:2] + 0.3 * jnp.sin(x[1:3])
    model = ex.NonlinearStateSpace(f, h, Q, R, np.zeros(4), np.eye(4))
    update = wrap(lambda state, y: ex.kalman.update(model, state, y))
    predict, state = wrap(lambda state: ex.kalman.predict(model, state)), ex.kalman.initial(model)

    def step(y, _):
        nonlocal state
        state = predict(update(state, y))
        return np.asarray(state.mean)

    return streamed(step)


def jitted_extended_stream():
    return extended_stream(jax.jit)


def filterpy_stream(changing=False):
    from filterpy.kalman import KalmanFilter

    peer = KalmanFilter(4, 2)
    peer.F, peer.H, peer.Q, peer.R = F, H, Q, R
    return streamed(lambda y, F: (peer.update(y), peer.predict(F=F if changing else None), peer.x))


def changing_stream():
    return stream(changing=True)


def filterpy_changing_stream():
    return filterpy_stream(changing=True)


def rls_stream():
    state = ex.linear.rls_initial(4, prior=ex.Gaussian(0, 100))

    def step(y, F):
        nonlocal state
        state = ex.linear.rls_update(state, F[0] + y[1] * F[1], y[0], forgetting=0.99)
        return np.asarray(state.mean)

    return streamed(step)


def without_haste(case):
    """The case with every program optimised, to show what the host gains by not doing so."""
    from estimax._jax import programs

    programs._HASTY_OPTIONS = programs.OPTIONS
    return globals()[case]()


if __name__ == "__main__":
    run, events = globals()[sys.argv[1]](*sys.argv[2:]), []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    start, busy = time.perf_counter(), time.process_time()
    jax.block_until_ready(run())
    seconds, busy = time.perf_counter() - start, time.process_time() - busy
    print(seconds, sum("backend_compile" in name for name in events), busy)
