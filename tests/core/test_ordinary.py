"""JAX's path for ordinary models takes the general path's decisions, and leaves every other model to it."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_models import EDGES, assert_alike, at_the_edge, model
from support import assert_close, regression

import residax as rx
from residax.core import fitting
from residax.numerics import library, redoing

SHAPES = [(37, 4, "float64"), (300, 13, "float64"), (45, 3, "float32"), (4200, 3, "float32")]


@pytest.fixture(autouse=True)
def without_the_kernel():
    with mock.patch.object(library, "requested", lambda: "jax"):
        yield


@jax.jit
@jax.vmap
def both_paths(*arrays):
    data = fitting.as_data(*arrays)
    rows, solution = fitting._in_general(*arrays)
    return *fitting.attempt(data), fitting.assemble(fitting._with_rows(data, *rows), solution)


def accepted(models, dtype):
    """Which of them are taken for ordinary. Those must get the general path's fit."""
    ours, trusted, theirs = jax.device_get(both_paths(*map(np.stack, zip(*models, strict=True))))
    assert_alike(jax.tree.map(lambda a: a[trusted], (ours, theirs)), dtype)
    return trusted


@pytest.mark.parametrize(("n", "p", "dtype"), SHAPES[:3])
def test_the_edge_of_what_it_accepts(n, p, dtype):
    rng, edges = np.random.default_rng(n), (*EDGES, "alias", "column's scale", "no constant")
    trusted = accepted([at_the_edge(rng, n, p, dtype, edge) for edge in edges for _ in range(60)], dtype)
    shares = dict(zip(edges, trusted.reshape(len(edges), -1).mean(axis=1), strict=True))
    assert all(0 < share < 1 for share in shares.values()), shares


@pytest.mark.parametrize(("n", "p", "dtype"), SHAPES)
def test_random_models(n, p, dtype):
    rng = np.random.default_rng(n)
    assert 0.05 < accepted([model(rng, n, p, dtype) for _ in range(660 if n < 1000 else 100)], dtype).mean() < 0.5


def test_a_subnormal_weight_is_not_ordinary():
    X, y = regression(n=37)[0], regression(1, n=37)[1]
    weights = np.where(np.arange(37) == 5, np.array([[1], [0], [1e-320], [-1e-320]]), 1)
    models = [(X, y, w, np.ones(37, bool), np.ones(4, bool)) for w in weights]
    assert accepted(models * 165, "float64")[:4].tolist() == [True, True, False, False]


def test_a_model_is_the_same_beside_a_hard_one_and_so_are_its_gradients():
    X, y = regression(batch=(3,))
    hard = X.copy()
    hard[1, 4, 2], hard[2, :, 3] = np.nan, hard[2, :, 1]
    press = jax.jit(jax.vmap(lambda X, y: rx.goodness_of_fit(rx.fit(X, y)).press))
    assert press(X, y)[0] == press(hard, y)[0]
    slopes, step = jax.grad(lambda y: press(hard, y).sum())(y), 1e-6 * (np.arange(30) == 7)
    assert_close(slopes[:, 7], (press(hard, y + step) - press(hard, y - step)) / 2e-6, 1e-6)


def test_a_shared_design_has_one_gram_matrix_for_all_its_responses():
    X, Y = regression(n=37)[0], regression(n=37, batch=(10_000,))[1]
    steps = jax.make_jaxpr(jax.vmap(lambda y: fitting._solve(X, y, *fitting.as_data(X, y, None, None, None)[2:5])))(Y)
    outside_branches = [
        variable.aval.shape for step in steps.eqns if step.primitive.name != "cond" for variable in step.outvars
    ]
    assert (6, 6) in outside_branches
    assert not [shape for shape in outside_branches if len(shape) > 2 and shape[0] == len(Y)]


@pytest.mark.parametrize("count", [0, 1, 17, 256])
def test_only_the_models_that_need_it_are_redone(count, monkeypatch):
    monkeypatch.setattr(redoing, "SMALL_BATCH", 8)
    values, seen = np.arange(256 * 3.0).reshape(256, 3), []
    needed = np.random.default_rng(0).permutation(256) < count

    def careful(own, shared):
        jax.debug.callback(lambda _: seen.append(1), own)
        return own * shared

    def one(needed, own):
        return redoing.redone(needed, careful, (own, jnp.full(3, -1.0)), lambda own: own + 1, own)

    found = jax.block_until_ready(jax.jit(jax.vmap(one))(needed, values))
    jax.effects_barrier()
    np.testing.assert_array_equal(found, np.where(needed[:, None], -values, values + 1))
    assert len(seen) == -(-count // 16) * 16


def test_a_cards_program_has_one_branch_and_no_loop_of_unknown_length_outside_it():
    def statistic(X, y):
        fit = rx.fit(X, y)
        return rx.summarize(fit), rx.coefficient_table(fit)

    def waits(jaxpr):
        for step in jaxpr.eqns:
            if step.primitive.name in ("cond", "while") and not step.params.get("branches_platforms"):
                yield step.primitive.name
            else:
                yield from (wait for inner in jax.extend.core.jaxprs_in_params(step.params) for wait in waits(inner))

    steps = jax.make_jaxpr(jax.vmap(statistic))(*regression(n=5001, batch=(60,)))
    assert list(waits(steps.jaxpr)) == ["cond"]
