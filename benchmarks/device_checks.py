"""What `device.py` holds to the NumPy reference. A check takes a dtype, and yields what it found and what is right."""

import importlib.util
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from measuring import compile_times
from scipy import sparse

import residax as rx
from residax import reference
from residax.reference import _scans

N, P, MODELS = 40, 4, 8
Pairs = Iterator[tuple[Any, Any]]
CHECKS: dict[str, Callable[[str], Pairs]] = {}
LONG = "score test", "calibrations", "scans", "bootstrap", "permutations"  # to compile, so they start first


class Absent(Exception):
    """A library that the check is about is not installed."""


def check(function: Callable[[str], Pairs]) -> Callable[[str], Pairs]:
    CHECKS[function.__name__.replace("_", " ")] = function
    return function


def models(dtype: str) -> tuple[np.ndarray, np.ndarray]:
    """Half are ordinary. The others have a gap, an aliased column, a case of leverage 1 and a gross outlier."""
    rng = np.random.default_rng(0)
    X = np.round(8 * rng.normal(3, 1, (MODELS, N, P))) / 8  # so that a dependency is exact in either dtype
    X[..., 0] = 1
    X[5, :, 3], X[6, :, 3] = X[5, :, 1] + X[5, :, 2], np.arange(N) == 7
    y = X[..., 1] + rng.normal(size=(MODELS, N))
    y[4, 5], y[7, 9] = np.nan, 300
    return X.astype(dtype), y.astype(dtype)


def numbers(fit: Any, package: Any = rx) -> list[Any]:
    return [
        fit.rank,
        fit.coef,
        package.leverage(fit),
        package.cooks_distance(fit),
        package.coefficient_table(fit).pvalue,
    ]


def with_data(fit: rx.Fit) -> tuple[list[Any], Any, Any]:
    return numbers(fit), fit.X, fit.y


def against(found: list[Any], X: Any, y: Any, family: str | None = None, **others: Any) -> Pairs:
    """Each of `X`, `y` and the `others` has a row for each model, or is shared."""
    X, y = (np.asarray(a, float) for a in (X, y))
    for i in range(len(found[0])):
        given = {name: values[i] for name, values in others.items()}
        data = X[i] if X.ndim > 2 else X, y[i] if y.ndim > 1 else y
        fit = reference.glm(*data, family) if family else reference.fit(*data, **given)
        yield from zip((part[i] for part in jax.device_get(found)), numbers(fit, reference), strict=True)


@check
def fit_of_a_stack(dtype: str) -> Pairs:
    X, y = models(dtype)
    yield from against(numbers(rx.fit(X, y)), X, y)


@check
def your_own_vmap(dtype: str) -> Pairs:
    """With enough responses for the hard ones to be redone in pieces."""
    X, y = models(dtype)
    found = jax.jit(jax.vmap(lambda y: numbers(rx.fit(X[0], y, dtype=dtype))))(np.tile(y, (1000, 1)))
    yield from against([part[-MODELS:] for part in found], X[0], y)


@check
def screen_of_a_stack(dtype: str) -> Pairs:
    X, y = models(dtype)
    found = rx.screen(X, y, chunk_size=3)
    for i in range(MODELS):
        right = reference.summarize(reference.fit(X[i].astype(float), y[i].astype(float)))
        yield from ((found[name][i], value) for name, value in right.items())


@check
def screen_of_responses_and_weights(dtype: str) -> Pairs:
    (X, y), weights = models(dtype), np.random.default_rng(0).integers(1, 9, (MODELS, N), np.int8)
    yield from against(rx.screen(X[0], jax.device_put(y[:5]), statistic=numbers, chunk_size=3), X[0], y)
    found = rx.screen(X[0], y[0], weights=weights, statistic=numbers, dtype=dtype)
    yield from against(found, X[0], y[0], weights=weights)


@check
def candidates_and_subsets(dtype: str) -> Pairs:
    (X, y), columns = models(dtype), rx.all_subsets(P, forced=[0])
    found = rx.screen_candidates(X[0, :, :3], y[0], y[1:5], statistic=numbers)
    yield from against(found, [np.c_[X[0, :, :3], z] for z in y[1:5]], y[0])
    yield from against(rx.screen_subsets(X[0], y[0], columns, statistic=numbers), X[0], y[0], columns=columns)


@check
def logistic_screen(dtype: str) -> Pairs:
    X, y = (values[:4] for values in models(dtype))
    y = (y > 3).astype(dtype)
    yield from against(rx.screen(X, y, family="binomial", statistic=numbers), X, y, "binomial")


@check
def simulate_and_map_models(dtype: str) -> Pairs:
    X, y = models(dtype)

    def generate(key: jax.Array) -> tuple[Any, Any]:
        return X[0], jax.random.normal(key, (N,), dtype)

    yield from against(*rx.simulate(jax.random.key(0), generate, with_data, n_replicates=4, dtype=dtype))
    yield rx.map_models(jnp.sort, y), np.sort(y)


@check
def bootstrap(dtype: str) -> Pairs:
    fit = rx.fit(*(values[0] for values in models(dtype)))
    for method in ("case", "wild"):
        yield from against(*rx.bootstrap(jax.random.key(0), fit, with_data, n_resamples=4, method=method).replicates)


@check
def calibrations(dtype: str) -> Pairs:
    """They have no reference but their own resamples, which `bootstrap` gives too."""
    (X, y), key = (values[0] for values in models(dtype)), jax.random.key(0)
    fit, options = rx.fit(X, y), {"n_resamples": 39}
    drawn = rx.bootstrap(key, fit, lambda fit: (fit.X, fit.y), method="parametric", **options).replicates
    t = np.array(
        [reference.studentized_residuals(reference.fit(*map(np.float64, a))) for a in zip(*drawn, strict=True)]
    )
    yield rx.calibrate(key, fit, 0.05, n_replicates=39).studentized_residuals, np.sort(np.abs(t).max(axis=1))[-2]
    band = rx.envelope(key, fit, 0.95, n_replicates=39)
    yield np.all((band.lower - 1e-3 <= np.sort(t)) & (np.sort(t) <= band.upper + 1e-3), axis=1).sum(), 38
    drawn = rx.bootstrap(key, fit, lambda fit: (fit.X, fit.y), **options).replicates
    lacking = [
        reference.leverage(reference.fit(*map(np.float64, a))) for a in zip(*drawn, strict=True) if y[0] not in a[1]
    ]
    cutoff = np.sort(lacking, None)[-1 - np.size(lacking) // 10]
    yield rx.jackknife_after_bootstrap(key, fit, 0.1, **options).leverage[0], cutoff


@check
def scans(dtype: str) -> Pairs:
    """Of tables that lie on the device. `scan_pairs` and `scan_cases` read either dtype, and compute in float64."""
    X, y = models(dtype)
    data, Y, Z = {"a": X[0, :, 1], "b": X[0, :, 2]}, jax.device_put(y[:4].T), jax.device_put(X[1, :, 1:3])
    fits = [reference.fit(X[0, :, :3].astype(float), values.astype(float)) for values in y[:4]]
    found = rx.scan("~ a + b", data, responses=Y, term="b", dtype=dtype)
    yield found["pvalue"], [reference.coefficient_table(fit).pvalue[2] for fit in fits]
    squares = [reference.standardized_residuals(fit) ** 2 for fit in fits]
    yield rx.scan_cases("~ a + b", data, responses=Y)["spread"], np.mean(squares, axis=0) ** 0.5
    pairs = [(np.c_[X[0, :, :3], z], values) for values in y[:4] for z in X[1, :, 1:3].T]
    found = rx.scan_pairs("~ a + b", data, responses=Y, candidates=Z, max_pvalue=1)
    yield found["coef"], [reference.fit(*map(np.float64, pair)).coef[-1] for pair in pairs]


@check
def score_test(dtype: str) -> Pairs:
    """Of a sparse table of whole numbers, and of one with gaps. The last column needs its tail."""
    X, y = (values[0] for values in models(dtype))
    data = {"a": X[:, 2], "y": y > 3.5}
    G = np.c_[np.random.default_rng(1).binomial(2, 0.2, (N, 3)), data["y"] & (np.arange(N) % 3 > 0)].astype("int8")
    gappy = np.where(np.eye(N, 4), np.nan, G)
    for table, Z in ((sparse.csc_array(G), G), (gappy, gappy)):
        found = rx.scan("y ~ a", data, candidates=table, family="binomial", test="score", dtype=dtype)
        nulls = [reference.glm(X[:, [0, 2]], data["y"], "binomial", mask=z == z) for z in Z.T]
        yield found["log_pvalue"], [_scans.score_test(null, 1.0 * z)[1] for null, z in zip(nulls, Z.T, strict=True)]
        yield (
            found["coef"][-1],
            reference.glm(np.c_[X[:, [0, 2]], Z[:, -1]], data["y"], "binomial", penalty="firth").coef[-1],
        )


@check
def permutations(dtype: str) -> Pairs:
    (X, y), key = models(dtype), jax.random.key(0)
    X, Y = X[0, :, :3], y[1:4]
    orders = np.argsort([jax.random.bits(jax.random.fold_in(key, i), (N,), "uint32") for i in range(19)], stable=True)
    data, draws = {"a": X[:, 1], "b": X[:, 2], "y": y[0]}, {"n_permutations": 19, "key": key, "dtype": dtype}
    for found, pairs in (
        (rx.scan("~ a + b", data, responses=Y.T, term="b", **draws), [(X, own) for own in Y]),
        (rx.scan("y ~ a + b", data, candidates=Y.T, **draws), [(np.c_[X, own], y[0]) for own in Y]),
    ):
        pairs = [(design.astype(float), response.astype(float)) for design, response in pairs]
        yield found["fwer_pvalue"], _scans.familywise_pvalues(pairs, 1, np.ones(N), orders)


@check
def study(dtype: str) -> Pairs:
    X = models(dtype)[0][0]

    def trial(key: jax.Array, scale: float) -> dict[str, Any]:
        y = scale * jax.random.normal(key, (N,))
        return {"y": y, "sigma": rx.fit(X, y, dtype=dtype).sigma}

    table = rx.study(jax.random.key(0), trial, {"scale": [1.0, 2.0]}, n_replicates=5, summary=False, dtype=dtype)
    drawn = np.transpose([table[f"y[{i}]"] for i in range(N)]).astype(float)
    yield table["sigma"], [reference.fit(X.astype(float), y).sigma for y in drawn]


@check
def draws(dtype: str) -> Pairs:
    """A key gives the CPU's numbers, which the tests pin."""

    def drawn(device: jax.Device) -> Any:
        key, sizes = jax.device_put((jax.random.key(0), np.tile([0.25, 3, 40, 900], 250).astype(dtype)), device)
        found = [getattr(rx.random, name)(key, sizes) for name in ("chisquare", "gamma", "poisson")]
        found += [jnp.arcsinh(rx.random.t(key, sizes)), rx.random.beta(key, sizes, 2)]
        return jax.device_get([*found, rx.random.binomial(key, 4 * sizes, 0.25), rx.random.permutation(key, sizes)])

    yield from zip(drawn(jax.devices()[0]), drawn(jax.devices("cpu")[0]), strict=True)


@check
def tensors(dtype: str) -> Pairs:
    """Transposed, sliced out of line, and on a card also pinned."""
    if not importlib.util.find_spec("torch"):
        raise Absent("no PyTorch")
    import torch

    X, y = (values[0] for values in models(dtype))
    right, places = reference.fit(X.astype(float), y.astype(float)).coef, [lambda tensor: tensor]
    places += [torch.Tensor.cuda, torch.Tensor.pin_memory] if torch.cuda.is_available() else []
    for place in places:
        design, response = place(torch.tensor(X.T.copy())).T, place(torch.tensor(np.r_[y[0], y]))[1:]
        coef = rx.fit(design, response).coef
        yield from ((coef.cpu(), right), (coef.device == design.device, True))


@check
def cache(dtype: str) -> Pairs:
    X, y = (values[:4] for values in models(dtype))
    for _ in range(2):
        jax.clear_caches()  # so that only the disk has the program
        with compile_times() as compiled:
            found = rx.screen(X, y, statistic=numbers)
        yield from against(found, X, y)
    yield len(compiled), 0
    yield bool(os.listdir(os.environ["RESIDAX_CACHE"])), True


def worst_error(name: str, dtype: str) -> float:
    """Relative to the largest of each array; infinite if the NaN or the shapes differ."""
    worst = 0.0
    for pair in CHECKS[name](dtype):
        found, right = (np.asarray(values, float) for values in pair)
        if found.shape != right.shape or np.any(
            ~(known := np.isfinite(right)) & ~np.isclose(found, right, equal_nan=True)
        ):
            return np.inf
        errors = np.nan_to_num(np.abs(found[known] - right[known]), nan=np.inf)
        worst = max(worst, errors.max(initial=0) / np.abs(right[known]).max(initial=1e-3))
    return float(worst)
