"""Comparisons and data that the tests share."""

import contextlib

import jax
import numpy as np

import residax as rx


def fields(result, prefix=""):
    """The public arrays of a record, a dict or a reference result, by name. A bare array has the name ""."""
    if hasattr(result, "shape") or np.isscalar(result):
        return {prefix: result}
    items = result if isinstance(result, dict) else vars(result)
    named = (
        fields(value, f"{prefix}.{name}".lstrip("."))
        for name, value in items.items()
        if name[:1] != "_" and not isinstance(value, str | None)
    )
    return {name: value for part in named for name, value in part.items()}


def assert_close(actual, expected, rtol=1e-9, atol=0.0, *, skip=(), label=""):
    """The same fields, shapes, NaN and infinities, and numbers within `rtol`.

    An entry that is small beside the rest of its array has lost digits to cancellation, so it is held to a hundredth
    of the tolerance of the largest.
    """
    actual, expected = fields(actual), fields(expected)
    assert actual.keys() == expected.keys()
    for name in sorted(expected.keys() - set(skip)):
        got, wanted = np.asarray(actual[name], float), np.asarray(expected[name], float)
        assert got.shape == wanted.shape, f"{label} {name}"
        floor = atol + rtol / 100 * np.max(np.abs(wanted), where=np.isfinite(wanted), initial=0)
        np.testing.assert_allclose(got, wanted, rtol=rtol, atol=floor, err_msg=f"{label} {name}")


def regression(seed=0, n=30, p=4, batch=()):
    """A well-conditioned design with an intercept, and a response that follows the model."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(*batch, n, p))
    X[..., 0] = 1
    return X, X @ np.linspace(1, 2, p) + rng.normal(size=(*batch, n))


def savings():
    """The design and response of sr ~ pop15 + pop75 + dpi + ddpi."""
    data = rx.datasets.load("savings")
    return np.column_stack([np.ones(50), *(data[name] for name in ("pop15", "pop75", "dpi", "ddpi"))]), data["sr"]


@contextlib.contextmanager
def compilations():
    """Collects the time of each program that XLA compiles."""
    seen = []

    def listen(event, duration, **_):
        seen.extend([duration] if event.endswith("backend_compile_duration") else [])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
