"""Each example runs, in the precision that it runs in for a user, and shows what it claims."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import estimax as ex
from examples import broad, drives, tune_attitude
from examples.common import series
from tests.helpers import close, slow

pytestmark = slow


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setenv("ESTIMAX_OUTPUT", str(tmp_path))

    def main(name, *arguments):
        with jax.enable_x64(False):
            return jax.device_get(importlib.import_module(f"examples.{name}").main(*arguments))

    return main


def test_nile(run, tmp_path):
    fit, fits = run("nile")
    close(fit.value, {"Q": [[1469.18]], "R": [[15098.5]]}, 1e-4)
    assert (
        fits.ok.all()
        and abs(fits.value["R"].std() / 2571.4 - 1) < 0.1
        and (tmp_path / "nile.png").exists()
    )


def test_errors_against_bounds(run):
    ratios = run("tone_threshold")
    assert ratios[0] > 10
    close(ratios[-4:], 1, 0.1)
    close(run("radar_delay"), 1, 0.15)


def test_nonlinear_filters_lie_just_above_their_bound(run):
    # The bound averages the information over tracks, so no filter attains it.
    assert all(1 < ratio < 1.25 for ratio in run("range_bearing"))


def test_classical(run):
    close(run("sensor_placement")[-1], 0.25, 1e-3)
    close(run("fir_identification").value, [1, -0.6, 0.3, 0.1], 0.03)
    close(np.sort(run("separate_tones").value["frequency"]), [0.1, 0.3, 0.311], 0.005)


def test_bayes_and_wiener(run):
    close(run("skewed_posterior").median["rate"], 1.67834699 / 2, 1e-4)
    close(*run("wiener_denoising"), 1e-4)
    assert run("sunspots") >= 0.8


def test_echo_and_blur(run, tmp_path):
    left, misses = run("echo_cancellation")
    assert left < 1.2 and np.abs(misses).max() < 0.01
    gain, honesty = run("deblurring")
    assert gain < 0.5 and 0.7 < honesty < 1.4
    assert {x.stem for x in tmp_path.glob("*.png")} == {"echo_cancellation", "deblurring"}


def test_ode_rates(run):
    fit, bound = run("ode_rates")
    t = np.linspace(0, 12, 40)
    J = jax.jacfwd(lambda k: k[0] * (jnp.exp(-k[1] * t) - jnp.exp(-k[0] * t)) / (k[0] - k[1]))(
        np.array([0.9, 0.3])
    )
    close(bound.cov, 1e-4 * np.linalg.inv(J.T @ J), 1e-3)
    assert fit.ok and abs(fit.value["first"] - 0.9) < 3 * bound.std["first"]


def test_co2(run):
    assert run("co2").ok


@pytest.mark.parametrize("name", [None, "comma2k19", "visnjan_car"])
def test_drives(run, request, name):
    folder = name and request.getfixturevalue("data") / "tracking" / name
    scores = run("gnss_noise", folder)
    assert scores[1][1] > max(scores[0.01][1], scores[100][1])
    if name != "visnjan_car":
        assert scores[1][0] < min(scores[0.01][0], scores[100][0])


@pytest.mark.parametrize("name", [None, "comma2k19"])
def test_learnt_noise_bridges_held_out_outages_better(run, request, name):
    scores = run("fusion", name and request.getfixturevalue("data") / "tracking" / name)
    assert scores["learnt"] < scores["hand-set"]


def test_learnt_odometry_noise_beats_the_published(run, data):
    scores = run("wheel_odometry", data / "wifibot")
    assert (scores["learnt"] < scores["published"]).all()


def test_a_robust_filter_halves_the_error_in_a_city(run, data):
    scores = run("urban_gnss", data / "smartloc_berlin", ["Gaussian", "one-sided Student-t"])
    assert scores["one-sided Student-t"] < scores["Gaussian"] / 2


def test_a_network_beats_a_formula_in_signal_strength(run, data):
    assert run("learnt_variances", data / "smartloc_berlin") < 21.0


def test_a_model_inside_numpyro(run):
    """Against quadrature of the same posterior, and the variance of a level's differences."""
    samples, replicas = run("in_numpyro")
    drift, noise = np.meshgrid(np.linspace(1, 160, 40), np.linspace(50, 200, 40))
    level = lambda a, b: ex.StateSpace(1, 1, a**2, b**2, 1000, 300**2).log_prob(series("nile"))
    logs = jax.vmap(level)(drift.ravel(), noise.ravel()).reshape(drift.shape)
    weights = np.exp(logs - logs.max() - (drift / 100) ** 2 / 2 - (noise / 300) ** 2 / 2)
    for name, grid in {"drift": drift, "noise": noise}.items():
        assert (
            abs(samples[name].mean() - np.average(grid, weights=weights)) < 4
        )  # 4 sampling errors
    assert replicas.shape == (1000, 100, 1)
    close(
        np.diff(replicas[..., 0]).var(),
        (samples["drift"] ** 2 + 2 * samples["noise"] ** 2).mean(),
        0.03,
    )


def test_tuning_the_attitude_filter(run, data, monkeypatch):
    """On the first seconds of motion of two trials. Whole trials are too slow for CI."""
    trials = list(broad.load(data / "broad").items())[:2]
    end = lambda record: np.flatnonzero(np.isfinite(record["truth"][:, 0]))[0] + 2000
    short = {name: {k: x[: end(one)] for k, x in one.items()} for name, one in trials}
    monkeypatch.setattr(broad, "load", lambda _: short)
    tuning = run("tune_attitude", None, False, 3)
    loss = lambda at: sum(tune_attitude.loss(tune_attitude.run(at, x), x) for x in short.values())
    assert loss(tuning) < 0.9 * loss(tune_attitude.START)


LOG = "t,lat\n0,45.5\n1,45.25\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("separator", ",;\t")
def test_logs_as_spreadsheets_save_them(tmp_path, encoding, separator):
    (path := tmp_path / "gps.csv").write_text(LOG.replace(",", separator), encoding)
    assert drives.read(path, "lat", "t").tolist() == [[45.5, 45.25], [0, 1]]


@pytest.mark.parametrize("row", ["1,90.75", "2,", "2,nan"])
def test_a_bad_row_in_a_log_is_named(tmp_path, row):
    (path := tmp_path / "gps.csv").write_text(LOG + row)
    with pytest.raises(SystemExit, match="lat on line 4"):
        drives.read(path, "t", "lat")
