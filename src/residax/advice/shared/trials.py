"""Quick fits of many variants of one model, for searches that the host steers. All share one small program."""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from residax.core.fitting import as_data, factorise
from residax.core.model import weighted
from residax.core.padding import padded_length
from residax.numerics.guards import count
from residax.runtime.running.programs import for_numpy

_MOST_AT_ONCE = 32
_ENTRIES_AT_ONCE = 2**18


class Trials(NamedTuple):
    """With a first axis of variants. The rows that a variant leaves out have `errors` and `reach` too."""

    sse: Any
    df: Any
    errors: Any  # y less its prediction
    reach: Any  # x'(X'X)^-1 x; infinite where the rows that were fitted predict nothing, as for a level that they lack


def _trial(X: Array, y: Array, mask: Array) -> Trials:
    data, solution = factorise(as_data(X, y, None, mask, None))
    span = solution.span
    beyond = jnp.any(jnp.abs(span.unexplained(X, weighted(data, X))) > 1e-7 * span.norms, axis=1)
    reach = jnp.where(beyond, jnp.inf, span.reach(X) ** 2)
    return Trials(solution.sse, count(data.mask) - span.rank, y - X @ solution.coef, reach)


def _batch(X: Array, y: Array, mask: Array) -> Trials:
    return jax.vmap(_trial)(X, y, mask)


def try_fits(variants: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]], n: int, width: int) -> Trials:
    """Each variant is a design of at most `width` columns, a response and a mask, of n rows times sqrt(weights)."""
    length = 64 if n <= 64 else padded_length(n)
    size, parts, pending = min(max(_ENTRIES_AT_ONCE // (length * width), 1), _MOST_AT_ONCE), [], iter(variants)
    while batch := list(itertools.islice(pending, size)):
        X, y, mask = np.zeros((size, length, width)), np.zeros((size, length)), np.zeros((size, length), bool)
        for i, (design, response, rows) in enumerate(batch):
            X[i, :n, : design.shape[1]], y[i, :n], mask[i, :n] = design, response, rows
        parts.append([field[: len(batch)] for field in for_numpy(_batch, X, y, mask)])
    sse, df, errors, reach = map(np.concatenate, zip(*parts, strict=True))
    return Trials(sse, df, errors[:, :n], reach[:, :n])
