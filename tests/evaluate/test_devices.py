import os
import socket
import subprocess
import sys

import numpy as np
import pytest

import estimax as ex
from tests.conftest import ROOT
from tests.estimators import CASES
from tests.evaluate.meshed import RECORDS
from tests.helpers import close, needs_jaxlie, slow


def test_chunks_of_an_uneven_batch():
    x = np.arange(14.0).reshape(7, 2)
    close(
        ex.batch_map(lambda a, b: a.sum() * b["w"], x, {"w": x[:, 0]}, chunk_size=3),
        x.sum(1) * x[:, 0],
    )
    with pytest.raises(ValueError, match="first axes"):
        ex.batch_map(lambda a, b: a, x, x[:3])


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
    settings = {"NUM_CPU_DEVICES": "4", "ENABLE_X64": "1", "DISABLE_MOST_OPTIMIZATIONS": "1"}
    environment = os.environ | {f"JAX_{name}": x for name, x in settings.items()}
    command = [sys.executable, "-m", "tests.evaluate.meshed", *checks]
    assert b"equal" in subprocess.check_output(command, cwd=ROOT, env=environment, timeout=900)


@slow
@pytest.mark.parametrize(
    "checks",
    [
        ("batches:kalman.learn_noise", "batches:batch_map", "gradients:wiener.burg"),
        (
            "records:least_squares",
            "records:mle",
            "residents:least_squares",
            "residents:learn_noise",
        ),
    ],
)
def test_automatic_explicit_and_manual_axes(checks):
    on_four_devices(*checks)


@pytest.mark.parametrize(
    "check",
    [f"batches:{name}" for name in CASES]
    + [f"{check}:{name}" for check in ("records", "residents") for name in RECORDS]
    + [f"gradients:{name}" for name in ("mle", "kalman.filter", "kalman.learn_noise")],
)
def test_every_estimator_on_a_mesh(check):
    if check.endswith(":inertial.attitude"):  # its ImportError would stay in the other process
        needs_jaxlie()
    on_four_devices(check)
