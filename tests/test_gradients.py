"""Reverse-mode gradients with respect to the data are finite, and equal finite differences.

The chain rule is applied by hand at the `Fit`, so that the factorisation's gradient compiles once for all kernels.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kernels import FITS, KERNELS, MODELS, each, prepare, prepared
from support import fields

import residax as rx

SMOOTH = ("weighted", "masked", "missing", "aliased", "column off", "no intercept", "leverage 1", "few cases")
STEP = 1e-6


def is_real(array):
    return jnp.issubdtype(array.dtype, jnp.floating)


def totals(result, xp):
    """For each field, an uneven sum of the entries that are defined."""
    arrays = (array.ravel() for array in fields(result).values() if is_real(array))
    return [xp.where(xp.isfinite(a), a, 0) @ np.cos(np.arange(a.size)) for a in arrays]


def gradient(function, arrays):
    """With zeros for the integers and flags."""
    found = jax.grad(function, allow_int=True)(arrays)
    return jax.tree.map(lambda g, array: g if is_real(array) else jnp.zeros(array.shape), found, arrays)


@functools.partial(jax.jit, static_argnums=0)
def through_fit(key, data, cotangent):
    def pairing(data):
        pairs = zip(jax.tree.leaves(FITS[key](data)), jax.tree.leaves(cotangent), strict=True)
        return sum(jnp.sum(jnp.where(jnp.isfinite(a), a, 0) * c) for a, c in pairs if is_real(a))

    return gradient(pairing, data)


@functools.cache
def path(model):
    """A direction that keeps the model's rank, constant and rows, and the inputs a step along it either way."""
    data, rng = MODELS[model], np.random.default_rng(2)
    direction = {name: rng.normal(size=a.shape) * (a != 0) for name, a in data.items() if is_real(a)}
    direction["X"][:, 0] = 0
    if model == "aliased":
        direction["X"][:, 3] = direction["X"][:, 1] - 2 * direction["X"][:, 2]
    moved = (data | {name: data[name] + step * d for name, d in direction.items()} for step in (STEP, -STEP))
    return direction, [prepare(inputs) for inputs in moved]


@pytest.mark.slow
@each([kernel for kernel in KERNELS if kernel.name != "flag"])
def test_gradient(kernel):
    differentiate = jax.jit(lambda arrays: gradient(lambda a: sum(totals(kernel.run(a), jnp)), arrays))

    def gradients(model):
        data = MODELS[model]
        for argument, found in differentiate(kernel.select(prepared(model))).items():
            key = kernel.arrays[argument]
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found)), model
            yield from through_fit(key, data, found).items() if key in FITS else [(key, found)]

    for model in MODELS:
        parts = [(name, np.asarray(part)) for name, part in gradients(model)]
        assert all(np.isfinite(part).all() for _, part in parts), model
        if model in SMOOTH:
            direction, ends = path(model)
            ahead, behind = (np.array(totals(kernel(inputs), np)) for inputs in ends)
            slope = sum(np.sum(part * direction[name]) for name, part in parts if name in direction)
            rounding = 1e-13 * np.abs(ahead).sum() / STEP
            np.testing.assert_allclose(slope, np.sum(ahead - behind) / (2 * STEP), 1e-5, rounding, err_msg=model)


def test_gradients_at_equal_singular_values():
    """A factorial design's columns are orthogonal and equally long."""
    rng = np.random.default_rng(0)
    X, y = rx.add_intercept(list(itertools.product([-1.0, 1.0], repeat=3))), rng.normal(size=8)
    direction, offset = rng.normal(size=(2, 8, 4)) * [0, 1, 1, 1]

    def numbers(t, nudge):
        fit = rx.fit(X + nudge * offset + t * direction, y)
        ridge, full = rx.ridge_trace(fit, [0, 0.1]), rx.principal_components(fit)
        return jnp.stack([*totals(ridge, jnp), full.coef[2].sum(), full.sigma[2]])

    first = jax.jit(jax.jacrev(lambda t, nudge: (numbers(t, nudge),) * 2, has_aux=True))
    for nudge in (0.0, 1e-13, 1e-6):
        (slope, _), (_, ahead), (_, behind) = (first(t, nudge) for t in (0.0, STEP, -STEP))
        np.testing.assert_allclose(slope, (ahead - behind) / (2 * STEP), rtol=1e-6, atol=1e-7, err_msg=nudge)
