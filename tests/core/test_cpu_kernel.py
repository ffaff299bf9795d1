"""The CPU kernel and the JAX definition take the same decisions, and give the same numbers to rounding."""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from operator import attrgetter
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from hard_models import EDGES, assert_alike, at_the_edge, model
from scipy import special
from support import assert_close, regression

import residax as rx
from residax.core import fitting, projection, reweighting, span, totals
from residax.numerics import distributions, library, native, ordering
from residax.runtime import addresses
from residax.runtime.tracing import draws, jaxprs

ABSENT = library.requested() == "jax" or (not os.environ.get("CI") and not library.choice().library)
TOTALS = [f"_totals.{name}" for name in ("press", "most_influential", "least_left", "least_slack")]
pytestmark = [pytest.mark.cpu, pytest.mark.skipif(ABSENT, reason="the kernel is switched off, or was not built")]


def both(function, *arguments):
    """By the kernel, and then by the definition."""
    results = []
    for path in (library.requested(), "jax"):
        with mock.patch.object(library, "requested", lambda path=path: path):
            program = jax.jit(lambda *arguments: function(*arguments)).lower(*arguments)
        assert ("custom_call @residax" in program.as_text()) == (path != "jax")
        results.append(jax.tree.map(np.asarray, program.compile()(*arguments)))
    return results


def solved(*arrays):
    return fitting.solve(fitting.as_data(*arrays))


@pytest.mark.parametrize(
    ("n", "p", "dtype", "count"),
    [
        (1, 1, "float64", 50),
        (5, 8, "float64", 200),
        (37, 4, "float64", 1000),
        (300, 13, "float64", 300),
        (6001, 22, "float64", 20),
        (45, 3, "float32", 500),
        (530, 10, "float32", 100),
    ],
)
def test_random_models(n, p, dtype, count):
    rng = np.random.default_rng(n)
    data = map(np.stack, zip(*(model(rng, n, p, dtype) for _ in range(count)), strict=True))
    assert_alike(both(jax.vmap(solved), *data), dtype)


@pytest.mark.parametrize(("n", "p", "dtype"), [(37, 4, "float64"), (300, 13, "float64"), (45, 3, "float32")])
def test_the_easy_path_at_the_edge_of_what_it_accepts(n, p, dtype):
    def with_path(*arrays):
        data, solution = fitting.factorise(fitting.as_data(*arrays))
        return fitting.assemble(data, solution), solution.constant_sse == 0  # the other path leaves rounding error

    rng = np.random.default_rng(n)
    data = map(np.stack, zip(*(at_the_edge(rng, n, p, dtype, edge) for edge in EDGES for _ in range(60)), strict=True))
    (ours, easy), (theirs, _) = both(jax.vmap(with_path), *data)
    shares = dict(zip(EDGES, easy.reshape(len(EDGES), -1).mean(axis=1), strict=True))
    assert all(0 < share < 1 for share in shares.values()), shares
    assert_alike((ours, theirs), dtype)


@pytest.mark.parametrize(
    ("n", "p", "dtype"), [(5, 8, "float64"), (37, 4, "float64"), (1100, 13, "float64"), (45, 3, "float32")]
)
def test_responses_on_a_shared_design(n, p, dtype):
    """Each design has several, so that the kernel factorises a new one after it has used the last."""
    rng = np.random.default_rng(n)
    X, y, *others = map(np.stack, zip(*(model(rng, n, p, dtype) for _ in range(20_000 // (n + 100))), strict=True))
    Y = np.stack([y, np.roll(y, 1, axis=0), y + 50, np.nan_to_num(y) * 0], axis=1)
    fits = both(jax.vmap(jax.vmap(solved, (None, 0, None, None, None))), X, Y, *others)
    apart = jax.vmap(solved)(X.repeat(4, axis=0), Y.reshape(-1, n), *(a.repeat(4, axis=0) for a in others))
    for fit in fits:
        assert_alike(jax.tree.map(np.asarray, [jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), fit), apart]), dtype)


def test_a_response_does_not_depend_on_the_others_of_its_design():
    X, Y = regression(n=37)[0], regression(n=37, batch=(9,))[1]
    mapped = jax.jit(jax.vmap(lambda y: rx.fit(X, y).residuals))
    np.testing.assert_array_equal(mapped(Y)[4:5], mapped(Y[4:5]))


def test_the_responses_of_an_ill_conditioned_design_get_the_coefficients_of_a_single_fit():
    X = np.arange(21.0)[:, None] ** np.arange(6)  # NIST's Wampler designs, with residuals that the span lacks
    y = X.sum(axis=1) + 1e3 * np.pad([1, -6, 15, -20, 15, -6, 1], 7)
    errors, single = (np.abs(rx.fit(X, responses).coef - 1).max() for responses in (np.stack([y, y]), y))
    assert errors <= 1.5 * single < 1e-9


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("n", "p"), [(1, 1), (7, 3), (50, 9), (2500, 4)])
def test_projections_and_sweeps(n, p, dtype):
    rng = np.random.default_rng(0)
    Z, vectors = rng.normal(size=(7, n, p)).astype(dtype), rng.normal(size=(7, n)).astype(dtype)
    bases, floor = np.linalg.qr(Z)[0].mT, rng.choice([0, np.inf], (7, p), p=[0.8, 0.2]).astype(dtype)

    def results(bases, vectors, grams, floor):
        shared = jax.vmap(lambda v: projection.split(bases[0], v, False))(vectors)
        own = jax.vmap(lambda basis, v: projection.split(basis, v, True))(bases, vectors)
        effects = jax.vmap(lambda v: projection.split(bases[0], v, True).effects)(vectors)
        pulls = jax.vmap(projection.pulled)(bases, jax.numpy.triu(bases[..., : bases.shape[1]]))
        reweighted = jax.vmap(reweighting.weighted_step)(bases, 1 + abs(vectors[::-1]) / 4, vectors)
        return shared, own, effects, pulls, reweighted, jax.vmap(span.sweep)(grams, floor)

    for ours, theirs in zip(*map(jax.tree.leaves, both(results, bases, vectors, Z.mT @ Z, floor)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("n", "p"), [(7, 3), (50, 9), (2501, 4)])
def test_totals_of_responses_and_added_columns(n, p, dtype):
    """One design has weights, a row not in use and a case of leverage 1. The last model's cases all tie."""
    rng = np.random.default_rng(0)
    roots, Z = np.r_[np.ones((1, n)), rng.uniform(1, 2, (6, n))], rng.normal(size=(7, n, p))
    roots[1, 2], Z[1, :, 0] = 0, np.arange(n) == 4
    bases, vectors = np.linalg.qr(roots[..., None] * Z)[0].mT, rng.normal(size=(7, n))
    h, vectors[-1] = np.round((bases**2).sum(1), 12), 0
    given = [a.astype(dtype) for a in (vectors, roots, bases, h)]

    def results(vectors, roots, bases, h):
        gap = vectors.at[:, 2].set(np.nan)
        shared = jax.vmap(totals.respond, (0, None, None, None))
        own = jax.vmap(totals.respond)(vectors, roots, bases, h)
        return (
            own,
            shared(vectors, roots[0], bases[0], h[0]),
            shared(gap, roots[1], bases[1], h[1]),
            shared(gap, roots[1], bases[1], h[1])[1].sse,
            jax.vmap(totals.downdated)(own[0].residuals, h),
            jax.vmap(totals.append, (0, None, 0, None))(vectors[::-1], np.array(0.5 / n, dtype), vectors, h[0]),
        )

    for ours, theirs in zip(*map(jax.tree.leaves, both(results, *given)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=200 * np.finfo(dtype).eps * max(1, abs(theirs).max()))


def test_a_result_that_a_handler_does_not_know_is_an_error():
    twin = native.with_twin("residax_sweep", lambda x, _: {"other": x}, lambda x, _: {"other": x}, span.thresholds)
    with pytest.raises(jax.errors.JaxRuntimeError, match="wrong shape or type"):
        jax.block_until_ready(twin(np.eye(2), np.zeros(2)))


def test_results_are_stored_in_their_rows():
    parts, rows = [np.arange(12.0).reshape(2, 2, 3), np.array([True, True]), np.ones((2, 0))], np.uint32([3, 1])
    for function in (addresses.store, addresses._store):
        results = [np.zeros((4, *part.shape[1:]), part.dtype) for part in parts] + [np.zeros(4, "int8")]
        places = addresses.of_results(results, ())
        stored = jax.jit(jax.vmap(function, (0, None, 0, 0, 0, None)))(rows, places, *parts, np.int8(7))
        np.testing.assert_array_equal(stored, rows)
        for result, part in zip(results, [*parts, 7], strict=True):
            assert np.all(result[rows] == part) and not result[[0, 2]].any()


@pytest.mark.parametrize(
    ("layout", "direct"),
    [
        (lambda X: X, True),
        (lambda X: X[::-1][::2], True),
        (lambda X: np.broadcast_to(X[0], X.shape), True),
        (lambda X: X[:, ::-1], False),
        (np.asfortranarray, False),
        (lambda X: X.astype(">f8"), False),
        (lambda X: np.frombuffer(b"0" + X.tobytes(), offset=1).reshape(X.shape), False),
        (lambda X: np.ma.masked_greater(X, 2.5), False),
    ],
)
def test_designs_are_read_where_they_lie_if_they_lie_as_xlas_would(layout, direct):
    X, y = regression(n=37, batch=(10,))
    X = layout(X)
    with mock.patch.object(addresses, "of_models", wraps=addresses.of_models) as taken:
        found = rx.screen(X, y[: len(X)], statistic=lambda fit: fit.coef, chunk_size=3)
    assert taken.called == direct
    assert_close(found, rx.fit(np.array(np.ma.filled(X, np.nan), float), y[: len(X)]).coef, 1e-12)


def test_a_design_that_a_statistic_reads_too_is_passed_as_it_is():
    X, y = regression(n=37, batch=(10,))
    coef, corner = rx.screen(X, y, statistic=lambda fit: (fit.coef, fit.X[-1]))
    assert_close(coef, rx.fit(X, y).coef, 1e-12)
    np.testing.assert_array_equal(corner, X[:, -1])


def test_tails():
    u, a, b = np.meshgrid([-700, -30, -1, 0, 0.01, 2, 40, 700], *[[0.5, 1, 9.5, 11, 5e5]] * 2)
    np.testing.assert_allclose(*both(distributions._log_tail, u, a, b), rtol=1e-11, atol=1e-300)


def test_tallies():
    rows = np.random.default_rng(0).integers(9, size=(4, 9), dtype=np.int32)
    for counts in both(jax.vmap(ordering.tally), rows):
        np.testing.assert_array_equal(counts, [np.bincount(row, minlength=9) for row in rows])


def test_an_engine_draws_what_jax_draws():
    def draw(key):
        keys = jax.random.split(key, 3)
        exact = [jax.random.bits(key, (3, 11), width) for width in ("uint8", "uint32", "uint64")]
        exact += [jax.random.uniform(key), jax.vmap(jax.random.bits)(keys), jax.random.randint(key, (5,), 0, 9)]
        exact.append(jax.lax.map(lambda key: jax.random.bits(key, (6,)), keys))
        return exact, jax.random.normal(key, (700,)), jax.random.normal(key, (700,), "float32")

    keys = jax.random.split(jax.random.key(3), 5)
    swapped = str(jaxprs.rewritten(jax.make_jaxpr(draw)(keys[0]).jaxpr, draws.with_its_twin))
    assert "residax_bits" in swapped.partition("scan[")[2] and "residax_erf_inv" in swapped
    (exact, double, single), expected = rx.map_models(draw, keys), jax.jit(jax.vmap(draw))(keys)
    for ours, theirs in zip(exact, expected[0], strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)
    np.testing.assert_allclose(double, expected[1], rtol=1e-14)
    np.testing.assert_allclose(single, expected[2], rtol=5e-7)


@pytest.mark.parametrize(("dtype", "rtol"), [("float32", 5e-7), ("float64", 1e-14)])
def test_the_inverse_error_function_is_jaxs_to_its_ends(dtype, rtol):
    x = np.r_[np.linspace(-1, 1, 2001), 1 - np.logspace(-16, -1, 300), 1e-30, 2, np.nan].astype(dtype)
    np.testing.assert_allclose(rx.map_models(jax.lax.erf_inv, x[None])[0], jax.lax.erf_inv(x), rtol=rtol)


def test_the_inverse_error_function_is_exact_where_squaring_loses_nothing():
    x = np.r_[np.linspace(-1, 1, 2049), 1 - 2.0 ** -np.r_[1:27, 44:53], 1e-200, 2, np.nan]
    np.testing.assert_allclose(rx.map_models(jax.lax.erf_inv, x[None])[0], special.erfinv(x), rtol=4e-15)


def test_the_library_lists_a_handler_for_each_twin_and_no_other():
    source = "".join(path.read_text("utf-8") for path in Path(rx.__file__).parent.rglob("*.py"))
    assert set(library.handlers(library.choice().library)) == set(re.findall(r'with_twin\(\s*"(\w+)"', source))


def test_a_floor_drops_the_same_columns():
    Z, floor = (
        regression(n=50, p=6, batch=(40,))[0] * [0.9, 1, 1, 1, 1, 1],
        np.random.default_rng(0).choice([0, 6.5, np.inf], (40, 6)),
    )
    ours, theirs = both(jax.vmap(span.orthonormalize), np.where(floor[:, None] == np.inf, 0, Z), floor)
    assert 0 < ours.kept[floor == 6.5].mean() < 1
    assert_close(ours, theirs, 1e-12)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", [(1, 9), (3, 1), (9, 2), (17, 33), (8, 500)])
def test_sorting(shape, dtype):
    rng = np.random.default_rng(0)
    values = np.where(rng.random(shape) < 0.7, rng.normal(size=shape), rng.choice([np.nan, np.inf, -np.inf, 1], shape))
    for result in both(jax.vmap(ordering.sort), values.astype(dtype)):
        np.testing.assert_array_equal(result, np.sort(values.astype(dtype)))


@pytest.mark.parametrize("shape", [(1, 60_000, 20), (300, 200, 10)])
def test_the_number_of_threads_changes_no_bit(shape):
    X, y = regression(n=shape[1], p=shape[2], batch=shape[:1])
    function = jax.jit(jax.vmap(lambda X, y: rx.fit(X, y).residuals))

    def with_spare_cores(count):
        with library.occupying(-count):
            return np.asarray(function(X, y))

    alone = with_spare_cores(-1000)
    assert_close(alone[0], y[0] - X[0] @ np.linalg.lstsq(X[0], y[0])[0])
    with ThreadPoolExecutor(6) as pool:  # more callers than XLA has threads here, and none waits for another
        for result in pool.map(with_spare_cores, [3] * 12, timeout=300):
            np.testing.assert_array_equal(result, alone)


def test_what_nobody_reads_is_not_written():
    X, y = regression(n=37, batch=(5,))
    program = jax.jit(lambda X, y: rx.cooks_distance(rx.fit(X, y))).lower(X, y).as_text()
    assert "residax_solve" in program and "tensor<5x4x37xf64>" not in program
    program = jax.jit(lambda X, y: rx.summarize(rx.fit(X, y))["press"]).lower(X, y).as_text()
    (call,) = re.findall(r"custom_call @residax_solve.*-> (.*)", program)
    assert "37xf64" not in call


@pytest.mark.parametrize("field", ["coef", "stderr", "fitted", "has_intercept", "rank", "nobs", "_leverage", *TOTALS])
def test_a_field_is_the_same_when_it_alone_is_read(field):
    rng = np.random.default_rng(0)
    data = list(map(np.stack, zip(*(model(rng, 37, 4, "float64") for _ in range(100)), strict=True)))
    alone = jax.jit(jax.vmap(lambda *arrays: attrgetter(field)(solved(*arrays))))(*data)
    np.testing.assert_allclose(alone, attrgetter(field)(jax.jit(jax.vmap(solved))(*data)), rtol=1e-13)


def test_an_exported_program_needs_no_kernel():
    X, y = regression()
    exported = jax.export.export(jax.jit(lambda X, y: rx.fit(X, y).coef))(X, y)
    assert "@residax_solve" not in exported.mlir_module()
    assert_close(exported.call(X, y), rx.fit(X, y).coef)


def test_it_runs_without_the_best_kernel_and_says_why():
    """The obstacles come first, since a handler cannot be unregistered."""
    script = """
import contextlib, os
from pathlib import Path
from unittest import mock
import jax, residax as rx
from residax.numerics import library

for setting, obstacle in (
    ("jax", contextlib.nullcontext()),
    ("", mock.patch.object(library, "_file", lambda name: Path("nowhere"))),
    ("", mock.patch.object(jax.ffi, "register_ffi_target", side_effect=jax.errors.JaxRuntimeError("too new"))),
    ("portable", contextlib.nullcontext()),
):
    os.environ["RESIDAX_KERNEL"] = setting
    for clear in (library.requested.cache_clear, library._load.cache_clear, jax.clear_caches):
        clear()
    with obstacle:
        assert abs(rx.fit(rx.add_intercept([0, 1, 2, 3]), [1, 3, 2, 5]).coef - 1.1).max() < 1e-12
        rx.show_config()
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=300)
    reasons = (
        "jax (RESIDAX_KERNEL=jax",
        "jax (the kernel was not built",
        "jax (the kernel could not be loaded: too new",
        "portable (RESIDAX_KERNEL=portable",
    )
    said = re.findall("CPU kernel: +(.*)", run.stdout)
    assert len(said) == len(reasons) and all(map(str.startswith, said, reasons)), run.stdout + run.stderr
