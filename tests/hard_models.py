"""Random models that are hard for a factorisation, and a comparison of two fits of each."""

import jax
import numpy as np

import residax as rx
from residax.core import span

EDGES = "response", "columns", "gross response", "remote row", "constant", "noise", "scale", "off centre"
TROUBLES = (
    *("none", "weights", "mask", "gaps", "infinity", "negative weight", "columns off", "aliased", "zero column"),
    *("scales", "off centre", "odd first rows", "leverage 1", "remote row", "gross response", "exact", "few rows"),
)


def model(rng, n, p, dtype):
    """A design with one to three kinds of trouble."""
    X, y = 0.7 * (rng.normal(size=(n, p)) + rng.normal(size=(n, 1))), rng.normal(size=n)
    X[:, 0] = 1 if rng.random() < 0.8 else X[:, 0]
    weights, mask, columns = np.ones(n), np.ones(n, bool), np.ones(p, bool)
    large, troubles = (1e6 if dtype == "float64" else 30), rng.choice(TROUBLES, rng.integers(1, 4), replace=False)
    for trouble in sorted(troubles, key=TROUBLES.index, reverse=True):
        i, j = rng.integers(n), rng.integers(p)
        match trouble:
            case "weights":
                with np.errstate(invalid="ignore"):
                    weights *= np.exp(rng.normal(size=n)) * (rng.random(n) < 0.9)
            case "mask":
                mask &= rng.random(n) < 0.7
                X[~mask] = rng.choice([np.inf, np.nan, 1e30])
            case "gaps":
                X[i, j], y[rng.integers(n)], weights[rng.integers(n)] = np.nan, np.nan, np.nan
            case "infinity":
                (X[:, j], y, weights)[rng.integers(3)][i] = np.inf
            case "negative weight":
                weights[i] = -1
            case "columns off":
                columns = rng.random(p) < 0.6
                X[:, ~columns] = np.nan
            case "aliased":
                X[:, j] = 2 * X[:, j - 1]
            case "zero column":
                X[:, j] = 0
            case "scales":
                X *= 2.0 ** np.round(rng.uniform(-0.5, 0.5, p) * np.finfo(dtype).maxexp)
            case "off centre":
                X[:, 1:] += large**0.5
            case "odd first rows":  # the kernel takes its first guess at the means from them
                X[:20, 0] /= large
                X[:20, 1:] += large**0.25
            case "leverage 1":
                X[:, j] = np.arange(n) == i
            case "remote row":
                X[i, j] = large
            case "gross response":
                y[i] = large**2
            case "exact":
                y = X.sum(axis=1) if len(troubles) == 1 else np.zeros(n)
            case "few rows":
                mask &= np.arange(n) < rng.integers(p + 3)
    with np.errstate(over="ignore"):
        return X.astype(dtype), y.astype(dtype), weights.astype(dtype), mask, columns


def at_the_edge(rng, n, p, dtype, edge):
    """A model that one test of the easy path passes or fails by a little."""
    X, y, near = rng.normal(size=(n, p)), rng.normal(size=n), np.exp(rng.uniform(-0.5, 0.5))
    X[:, 0], limit, info = rng.choice([1, -0.3]), 1e-4 if dtype == "float64" else 1e-2, np.finfo(dtype)
    match edge:
        case "response":
            y += X[:, 1] * near * (span.MAX_INFLATION / 2) ** 0.5
        case "columns":
            X[:, 2] += X[:, 1] * near * (span.MAX_INFLATION / 2) ** 0.5
        case "gross response":
            y[-1] = near * (n / limit) ** 0.5
        case "remote row":
            X[-1, 1] = near * (n / limit) ** 0.5
        case "constant":
            X[rng.integers(n), 0] *= 1 + info.eps * (near > 1)
        case "noise":
            y += near**6 / (info.eps * (32 if dtype == "float64" else 4))
        case "scale":
            y *= near * 2.0 ** (rng.choice([-1, 1]) * (info.maxexp / 4 + 0.5)) / n**0.5
        case "off centre":  # the coefficients are then corrected from the raw rows
            X[:, 1:] += 300 * near / p
            y += X[:, 1] * near * (span.MAX_INFLATION / 2) ** 0.5
        case "alias":
            X[:, 2] += near**6 / (4 * (1e-12 if dtype == "float64" else 2e-6))
        case "column's scale":
            X[:, 1] *= near * 2.0 ** (rng.choice([-1, 1]) * info.maxexp / 4) / n**0.5
        case "no constant":
            X[:, 0] = 1 + near * limit**0.5 * rng.normal(size=n)
    weights = np.exp(rng.normal(size=n) / 9) if rng.random() < 0.3 else np.ones(n)
    return X.astype(dtype), y.astype(dtype), weights.astype(dtype), np.ones(n, bool), np.ones(p, bool)


def assert_totalled(fits, dtype):
    """Each fit's totals are those of its own cases."""
    h, e, slack, left = (a.astype(float) for a in (fits._leverage, fits._pearson, fits._slack, fits._deleted_sse))
    d, totals, rtol = e / np.where(slack > 0, slack, 1), fits._totals, 100 * np.finfo(dtype).eps
    for found, expected in (
        (totals.press, (d * d).sum(1)),
        (totals.most_movement, (d * d * h).max(1)),
        (totals.most_movement, (d * d * h)[np.arange(len(d)), totals.most_influential]),
        (totals.most_taken, (e * d).max(1)),
        (totals.least_left + fits._sse, left.min(1) + fits._sse),
        (totals.most_leverage, h.max(1)),
        (totals.least_slack, slack.min(1)),
        (totals.least_positive_slack, np.where(slack > 0, slack, 1).min(1)),
    ):
        np.testing.assert_allclose(found, expected, rtol, np.finfo(dtype).tiny / rtol)


def assert_alike(fits, dtype):
    for name in ("status", "mask", "rank", "aliased", "estimable", "has_intercept"):
        np.testing.assert_array_equal(getattr(fits[0], name), getattr(fits[1], name), name)

    sound = np.flatnonzero(fits[1].status & rx.Status.ILL_CONDITIONED == 0)
    for fit in fits:
        assert_totalled(jax.tree.map(lambda a: a[sound], fit), dtype)
    for i in sound:
        ours, theirs = jax.tree.map(lambda a, i=i: a[i].astype(float), fits)
        inverse = theirs._span.norms[:, None] * theirs._span.inverse
        error, size = 50 * np.finfo(dtype).eps * (1 + np.linalg.norm(inverse)), np.linalg.norm(theirs._effects)
        size += np.sqrt(theirs._sse)
        sensitivity = 1 / np.sqrt(np.where(theirs._slack > 0, theirs._slack, 1))
        for name, (a, b), scale in (
            ("basis", (f._span.basis for f in (ours, theirs)), 1),
            ("inverse", (theirs._span.norms[:, None] * ours._span.inverse, inverse), np.linalg.norm(inverse)),
            ("norms", (f._span.norms for f in (ours, theirs)), theirs._span.norms),
            ("leverage", (f._leverage for f in (ours, theirs)), 1),
            ("slack", (f._slack for f in (ours, theirs)), theirs._slack * sensitivity + (theirs._slack > 1e-4)),
            ("effects", (f._effects for f in (ours, theirs)), size),
            (
                "coef",
                (np.nan_to_num(f.coef) * theirs._span.norms for f in (ours, theirs)),
                size * (1 + np.linalg.norm(inverse)),
            ),
            ("constant", (f._constant for f in (ours, theirs)), np.sqrt(theirs.weights[theirs.mask > 0].sum())),
            ("fitted", (np.nan_to_num(f.fitted * np.abs(f.weights) ** 0.5) for f in (ours, theirs)), size),
            ("residuals", (f._pearson for f in (ours, theirs)), size),
            ("deleted", (np.abs(f._deleted_sse) ** 0.5 for f in (ours, theirs)), 100 * size * sensitivity),
        ):
            assert np.all(np.abs(a - b) <= error * scale), (i, name)
