import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import estimax as ex
from tests.conftest import ROOT
from tests.evaluate.meshed import RECORDS
from tests.helpers import close, slow


def test_chunks_of_an_uneven_batch():
    x = np.arange(14.0).reshape(7, 2)
    close(
        ex.batch_map(lambda a, b: a.sum() * b["w"], x, {"w": x[:, 0]}, chunk_size=3),
        x.sum(1) * x[:, 0],
    )
    with pytest.raises(ValueError, match="first axes"):
        ex.batch_map(lambda a, b: a, x, x[:3])


def test_a_filter_is_mapped_over_a_mesh():
    mesh, y = jax.make_mesh((1,), ("devices",)), np.array([[1.0, 3], [0, 4], [2, 2]])
    total = lambda y: ex.kalman.log_likelihood(ex.StateSpace(1, 1, 0, 1, m0=0, P0=1), y)
    close(ex.batch_map(total, y, mesh=mesh), multivariate_normal(cov=np.eye(2) + 1).logpdf(y))


@slow
@pytest.mark.parametrize("processes", [1, 2])
def test_sharded_equals_single_device(processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    command = [sys.executable, "-m", "tests.evaluate.sharded"]
    ranks = [[]] if processes == 1 else [[port, "0"], [port, "1"]]
    runs = [
        subprocess.Popen(command + rank, cwd=ROOT, stdout=subprocess.PIPE, text=True)
        for rank in ranks
    ]
    try:
        for run in runs:
            assert "equal" in run.communicate(timeout=600)[0] and run.returncode == 0
    finally:
        for run in runs:
            run.kill()
            run.communicate()


def on_four_devices(*checks):
    settings = {"NUM_CPU_DEVICES": "4", "ENABLE_X64": "0", "DISABLE_MOST_OPTIMIZATIONS": "1"}
    environment = os.environ | {f"JAX_{name}": x for name, x in settings.items()}
    command = [sys.executable, "-m", "tests.evaluate.meshed", *checks]
    assert b"equal" in subprocess.check_output(command, cwd=ROOT, env=environment, timeout=900)


# A mesh is shed in one place, whatever the estimator. These differ in how they then take a batch.
BATCHES = [
    *("least_squares", "mle", "crlb", "batch_map", "monte_carlo", "wiener.burg", "rls linear.fir"),
    *("kalman.filter", "kalman.learn_noise", "kalman.forecast models.level", "particle.filter"),
    *("kalman.initial kalman.predict kalman.update", "models.discretize models.continuous"),
]


@slow
@pytest.mark.parametrize(
    "check",
    [f"batches:{name}" for name in BATCHES]
    + [f"{check}:{name}" for check in ("records", "residents") for name in RECORDS]
    + [f"gradients:{name}" for name in ("mle", "kalman.filter", "wiener.burg")],
)
def test_automatic_explicit_and_manual_axes(check):
    on_four_devices(check)
