"""One device, four devices and two processes give the same results. Processes that disagree give none."""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest
from support import assert_close

SCRIPT = """
import os, sys
import jax, numpy as np
jax.config.update("jax_platforms", "cpu")
output, devices, *cluster = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", int(devices))
if cluster:
    jax.distributed.initialize(cluster[0], 2, int(cluster[1]), coordinator_bind_address=cluster[0])
import residax as rx
rx.runtime.running.tuning.ONE_THREAD = rx.runtime.running.tuning.BRIEF
rx.runtime.hardware.cores = lambda: 2  # so that the long run is taken in tiles on any machine

X = rx.add_intercept(np.random.default_rng(0).normal(size=(20, 2)))
Y = np.random.default_rng(1).normal(size=(23, 20))
Y[[2, 17], 5] = np.nan

def sigma(fit):
    return fit.sigma

def generate(key):
    return X, jax.random.normal(key, (20,))

def refused(call):
    try:
        call()
    except ValueError as error:
        return "processes" in str(error)
    return False

def trial(key, scale):
    return {"sigma": rx.fit(X, scale * jax.random.normal(key, (20,))).sigma}

def study(count, scale=2.0, **options):
    return rx.study(key, trial, {"scale": [1.0, scale]}, n_replicates=count, chunk_size=4, **options)

me, key = jax.process_index(), jax.random.key(0)
counts, rows = np.round(np.exp(Y[0])), np.arange(20)
glm = rx.glm(X, counts, "poisson")
if cluster:
    assert refused(lambda: rx.screen(X + me, Y, statistic=sigma))
    assert refused(lambda: rx.screen(X, Y + me, statistic=sigma))
    assert refused(lambda: rx.map_models(lambda row: row + me, Y))
    assert refused(lambda: rx.map_models(lambda row: row + Y[me], Y))
    assert refused(lambda: rx.map_models(lambda row: row, Y[me:]))
    assert refused(lambda: rx.bootstrap(key, rx.fit(X, Y[me]), sigma))
    assert refused(lambda: rx.bootstrap(key, rx.fit(X[:, 1:], Y[0], absorb=(rows + me) // 4 % 5), sigma))
    assert refused(lambda: rx.screen(X[:, 1:], Y, absorb=(rows + me) // 4 % 5, statistic=sigma))
    assert refused(lambda: rx.bootstrap(key, rx.fit(X, Y[0]), sigma, groups=(rows + me) // 4 % 5))
    assert refused(lambda: rx.envelope(key, rx.glm(X, counts, "poisson", offset=me * X[:, 1] ** 2)))
    assert refused(lambda: rx.simulate(jax.random.key(me), generate, sigma, n_replicates=2, dtype="float64"))
    assert refused(lambda: study(9, 2.0 + me))
    assert refused(lambda: study(9 + me))
    assert rx.map_models(lambda row: row[0] + me, Y, devices=jax.local_devices())[0] == Y[0, 0] + me
if me == 1:  # none of this may wait for the other process
    from matplotlib.figure import Figure
    assert rx.plots.qq(rx.diagnose(X, Y[0]), ax=Figure().subplots()).axes

folder = f"{output}.study"  # as if the processes shared no disk
study(5, path=folder)
assert os.path.exists(folder) == (me == 0)

data, G = {"x": X[:, 1], "y": Y[0] > 0.5}, np.c_[Y[1:].T, Y[0]]
np.savez(
    output,
    scores=rx.scan("y ~ x", data, candidates=G, family="binomial", test="score", follow_up=0)["pvalue"],
    permuted=rx.scan("~ x", data, responses=Y[3:17].T, n_permutations=49, key=key)["fwer_pvalue"],
    devices=jax.device_count(),
    screen=rx.screen(X, Y, statistic=sigma, chunk_size=8),
    draws=rx.map_models(jax.random.normal, jax.random.split(jax.random.key(0), 7), chunk_size=4),
    simulate=rx.simulate(jax.random.key(0), generate, sigma, n_replicates=13, chunk_size=6, dtype="float64"),
    glm=rx.bootstrap(key, glm, lambda fit: fit.coef, n_resamples=5).replicates,
    envelope=rx.envelope(key, glm, n_replicates=39).upper,
    study=study(13, path=folder, summary=False)["sigma"],
    long=rx.map_models(lambda row: row[::-1].max(), np.broadcast_to(np.arange(11_001.0)[:, None], (11_001, 1000))),
    expected=[rx.reference.fit(X, y).sigma for y in Y],
)
"""


def start(*arguments):
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    return subprocess.Popen([sys.executable, "-c", SCRIPT, *map(str, arguments)], env=environment)


def finish(processes):
    try:
        assert [process.wait(300) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_devices_and_processes_change_nothing(tmp_path):
    paths = [tmp_path / f"{name}.npz" for name in ("one", "four", "first", "second")]
    finish([start(paths[0], 1), start(paths[1], 4)])
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    finish([start(paths[2], 1, address, 0), start(paths[3], 1, address, 1)])

    results = [dict(np.load(path)) for path in paths]
    assert [result.pop("devices") for result in results] == [1, 4, 2, 2]
    assert_close(results[0]["screen"], results[0]["expected"])
    np.testing.assert_array_equal(results[0]["long"], np.arange(11_001))
    for result in results[1:]:
        assert_close(result, results[0], 1e-12)
