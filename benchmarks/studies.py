"""A study with a wild bootstrap inside each replicate, beside a NumPy loop that does each bootstrap in one product.

Each run is a new process, timed after its imports. The memory is what the job adds to those.
"""

import tempfile
from collections.abc import Iterator

import numpy as np
from measuring import empty_cache, in_new_process, table

_START = """
import json, time, jax, numpy as np, residax as rx
from measuring import peak_bytes
group, effects, count = np.repeat(np.arange(10), 30), [0.0, 0.1, 0.2, 0.4], {count}
{work}
def job():
    global seconds, rates
    start, rates = time.perf_counter(), power()
    seconds = time.perf_counter() - start
memory = peak_bytes(job)
print(json.dumps([seconds, memory, list(rates)]))
"""
_OURS = """
def trial(key, effect):
    between, within, signs = jax.random.split(key, 3)
    x, e = jax.random.normal(between, (2, 10))[:, group] + jax.random.normal(within, (2, 300))
    fit = rx.fit(rx.add_intercept(x), effect * x + e)
    return {{"rejects": rx.wild_test(signs, fit, [0, 1], groups=group, n_resamples=399).pvalue < 0.05}}

def power():
    return rx.study(jax.random.key(0), trial, {{"effect": effects}}, n_replicates=count, path={path!r})["mean"]
"""
_NUMPY = """
np.empty(2**21)  # once a large block is freed, glibc stops giving the temporaries back to the system
rng, members, webb = np.random.default_rng(0), np.eye(10)[group], np.outer([1, -1], np.sqrt([0.5, 1, 1.5])).ravel()

def rejects(effect):
    x, e = rng.normal(size=(2, 10))[:, group] + rng.normal(size=(2, 300))
    y = effect * x + e
    x, responses = x - x.mean(), np.vstack([np.ones(10), rng.choice(webb, (399, 10))])[:, group] * (y - y.mean())
    slopes = responses @ x / (x @ x)
    scores = (responses - responses.mean(axis=1, keepdims=True) - np.outer(slopes, x)) * x @ members
    t = np.abs(slopes) / np.linalg.norm(scores, axis=1)
    return np.mean(t >= t[0]) < 0.05

def power():
    return [np.mean([rejects(effect) for _ in range(count)]) for effect in effects]
"""


def ours(count: int, path: str | None = None) -> list:
    return in_new_process(_START.format(count=count, work=_OURS.format(path=path)))


def rows() -> Iterator[list[str]]:
    theirs, _, expected = in_new_process(_START.format(count=2000, work=_NUMPY))
    for count in (2000, 20_000):
        with empty_cache(), tempfile.TemporaryDirectory() as folder:
            first, (seconds, memory, rates) = ours(count)[0], ours(count)
            ours(count, f"{folder}/first")  # the cache then knows the trial
            storing, stored = ours(count, folder)[0], ours(count, folder)[0]
        np.testing.assert_allclose(rates, expected, atol=4 * np.sqrt(0.25 / 2000 + 0.25 / count))
        ratio = f"{theirs / seconds:.1f}" if count == 2000 else "-"
        times = f"{first:.1f}", f"{seconds:.2f}", ratio, f"{storing:.2f}", f"{stored:.2f}"
        yield [f"{4 * count:,}", *times, f"{memory / 2**20:.0f}"]


if __name__ == "__main__":
    names = "First run, s", "Next run, s", "Times NumPy", "With `path`, s", "All stored, s", "Extra memory, MB"
    table(["Replicates", *names], rows())
