"""The table of routes: every way in which a model can be computed, each given hard models and held to the reference.

`test_routes.py` runs this file as a script, so that it has a user's settings and not the tests' own. A route yields
pairs: the `numbers` of some models, with a first axis, and the arguments of `reference.fit` or `glm` for each of them.
To try a few routes, pass their names. With --as-accelerator they take a card's branches, under JAX's transfer guard.
"""

import functools
import hashlib
import json
import os
import pickle
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pinned_draws
from support import compilations

import residax as rx
from residax import reference
from residax.core import fitting
from residax.engines import resampling, shortcuts
from residax.numerics import library, redoing, tall
from residax.reference import _scans
from residax.runtime import hardware, kernel
from residax.runtime.running import chunks, layout, tuning

N, P, KEY = 60, 4, jax.random.key(0)
ROUTES = {}
TROUBLES = (
    *("none", "years", "timestamps", "northing", "aliased", "nearly aliased", "scales", "leverage 1", "remote row"),
    *("gross response", "small residuals", "exact", "gaps", "off centre", "no intercept", "nearly constant"),
)


def hard(trouble, seed=0, n=N, p=P):
    """Most are ordinary in float64, and would be aliased or perfect at float32's tolerances."""
    rng = np.random.default_rng([seed, TROUBLES.index(trouble)])
    X, e, row = np.c_[np.ones(n), rng.normal(size=(n, p - 1))], rng.normal(size=n), rng.integers(n)
    y = X[:, :P] @ rng.uniform(1, 2, P) + e
    match trouble:
        case "years":
            year = rng.uniform(2015, 2020, n)
            X[:, 2], X[:, -1], y = year, year**2, y + (year - 2017) ** 2
        case "timestamps":
            X[:, -1] = 1.7e9 + np.round(1000 * X[:, -1])
        case "northing":
            y += 5e6
        case "aliased":
            X[:, -1] = X[:, 1] - 2 * X[:, 2]
        case "nearly aliased":
            X[:, -1] = X[:, 1] + 5e-7 * X[:, -1]
        case "scales":
            X[:, 1:3] *= 1e9, 1e-9
        case "leverage 1":
            X[:, -1] = np.arange(n) == row
        case "remote row":
            X[row, 1] = 1e5
        case "gross response":
            y[row] = 1e7
        case "small residuals":
            y -= (1 - 1e-6) * e
        case "exact":
            y -= e
        case "gaps":
            X[row, -1], y[row - 1] = np.nan, np.nan
        case "off centre":  # this and the next are ordinary models
            X[:, 1:], y = X[:, 1:] + 1e3, 1e3 + X[:, 1] + e
        case "no intercept":
            X[:, 0], y = rng.normal(size=n), X[:, 1] + e
        case "nearly constant":
            X[row, 0], y = 1.5, X[:, 1] + e
    return {"X": X, "y": y}


MODELS = [hard(trouble, seed) for seed in range(2) for trouble in TROUBLES]
DESIGNS = MODELS[: len(TROUBLES)]
WEIGHTS = np.random.default_rng(0).lognormal(size=(6, N)) * (np.arange(N) != np.arange(6)[:, None])
WEIGHTS[0], WEIGHTS[1, 30] = 1, 1e6  # no shortcut trusts the second


TOTALS = "press", "most_movement", "most_taken", "least_left", "most_leverage"


def totals(fit):
    """From the reference's refits."""
    h, e, d = (f(fit) for f in (reference.leverage, reference.pearson_residuals, reference.deleted_residuals))
    left = reference.deleted_sigma(fit) ** 2 * (fit.df_resid - ~np.isnan(d))
    most = (np.nanmax(values, initial=0) for values in (d * d * h, e * d))
    least = np.nanmin(left) if fit.sigma > 0 else 0
    return dict(zip(TOTALS, (np.nansum(d * d), *most, least, np.nanmax(h)), strict=True))


def numbers(fit, package=rx):
    found = {name: getattr(fit, name) for name in ("coef", "stderr", "rank", "nobs")}
    found["status"] = fit.status & ~int(rx.Status.ILL_CONDITIONED)  # which the reference never sets
    found["sigma"] = fit.deviance if hasattr(fit, "family") else fit.sigma
    if fit.y.shape[-1] <= 2 * N:  # the reference refits for each case
        found |= {"leverage": package.leverage(fit), "studentized": package.studentized_residuals(fit)}
        found |= {"dfbetas": package.dfbetas(fit), "pvalue": package.coefficient_table(fit).pvalue}
        if not hasattr(fit, "family"):
            found |= {name: getattr(fit._totals, name) for name in TOTALS} if package is rx else totals(fit)
    return found


def with_data(fit):
    """For a route that makes its own data. Their mask hides any gaps from the reference."""
    found = numbers(fit.replace(status=fit.status & ~int(rx.Status.MISSING_ROWS)))
    return found, {name: getattr(fit, name) for name in ("X", "y", "weights", "mask")}


def refits(result, **shared):
    found, data = jax.device_get(result)
    return found, [{name: a[i] for name, a in data.items()} | shared for i in range(len(data["y"]))]


def alone(found, model):
    return jax.tree.map(lambda a: np.asarray(a)[None], found), [model]


def stacked(count=None, models=MODELS):
    """The models in turn, until there are that many."""
    places = np.arange(count or len(models)) % len(models)
    return *(np.stack([model[name] for model in models])[places] for name in "Xy"), [models[i] for i in places]


def route(*settings):
    def register(function):
        for setting in settings or [None]:
            name = function.__name__ if setting is None else f"{function.__name__}: {setting}"
            ROUTES[name] = function if setting is None else functools.partial(function, setting)

    return register


# One model, on both sides of each size at which its program changes.
LENGTHS = (
    N,
    kernel._TINY_ENTRIES // P + 1,
    max(tuning.SMALL_ENTRIES, fitting.SMALL_MODEL) // P + 1,
    kernel._COPIED_BYTES // (8 * P) + 1,
)


@route(*LENGTHS)
def one_model(n):
    for model in MODELS if n == N else [hard(trouble, n=n) for trouble in ("years", "northing", "off centre")]:
        yield alone(numbers(rx.fit(**model)), model)


@route()
def one_model_by_columns_in_jax_arrays():
    for model in DESIGNS:
        yield alone(numbers(rx.fit(np.asfortranarray(model["X"]), model["y"])), model)
        with jax.enable_x64(True):
            fit = rx.fit(**jax.device_put(model))
            with jax.transfer_guard("allow"):  # `numbers` masks the status with a Python number
                found = numbers(fit)
        yield alone(found, model)


@route()
def absorbed_effects():
    absorb = {"firm": np.arange(N) // 6, "year": np.arange(N) % 3}
    for model in DESIGNS:
        given = {"X": model["X"][:, 1:], "y": model["y"], "absorb": absorb}
        found = rx.screen(given["X"], np.stack([model["y"]] * 2), absorb=absorb, statistic=numbers)
        yield from (alone(numbers(rx.fit(**given)), given), (found, [given] * 2))


# Stacks of designs. A plain call goes in chunks from this many on, and an engine's chunks then have tiles.
MANY = 2 * hardware.CPU_CHUNK_ENTRIES // (N * P) + 1


@route(MANY - 1, MANY)
def batch(count):
    X, y, models = stacked(count)
    yield numbers(rx.fit(X, y)), models


@route(1, 3, MANY)
def stack(count):
    X, y, models = stacked(count, MODELS[1:])
    yield rx.screen(X, y, statistic=numbers), models


@route()
def stack_in_any_memory():
    X, y, models = stacked(MANY, MODELS[1:])
    with tempfile.TemporaryDirectory() as folder, h5py.File(Path(folder, "X.h5"), "w") as file:
        np.save(path := Path(folder, "X.npy"), X)
        stored = np.load(path, mmap_mode="r"), file.create_dataset("X", data=X)
        for designs in (np.asfortranarray(X), np.repeat(X, 2, axis=0)[::2], X.astype(">f8"), *stored):
            yield rx.screen(designs, y, statistic=numbers), models


@route()
def stack_in_float32():
    X, y, models = stacked(5, [hard(trouble) for trouble in ("none", "aliased", "leverage 1", "exact", "gaps")])
    found = rx.screen(X.astype("float32"), y.astype("float32"), statistic=numbers)
    yield {name: found[name] for name in ("rank", "status", "nobs")}, models


@route()
def stack_of_tall_models():
    X, y, models = stacked(3, [hard(trouble, n=tuning.ONE_THREAD_ENTRIES // P + 1) for trouble in TROUBLES[1:4]])
    yield rx.screen(X, y, statistic=numbers), models


@route()
def mapped():
    X, y, models = stacked(MANY)
    yield rx.map_models(lambda X, y: numbers(rx.fit(X, y)), X, y), models


# From this many models on, the hard ones are redone in pieces.
APART = redoing.SMALL_BATCH // (N * P) + 1


@route(5, APART)
def users_vmap_of_responses(count):
    mapped = jax.jit(jax.vmap(lambda X, y: numbers(rx.fit(X, y)), (None, 0)))
    for model in DESIGNS:
        Y, places = variants(model["y"]), np.arange(count) % 5
        models = [model | {"y": y} for y in Y]
        with jax.enable_x64(True):
            found = mapped(*jax.device_put((model["X"], Y[places])))
        yield found, [models[i] for i in places]


@route((N, tall.MOST_COLUMNS - 2), (N, tall.MOST_COLUMNS - 1), (tall.MOST_ROWS, P), (tall.MOST_ROWS + 1, P))
def ordinary_models_with_and_without_unrolling(shape):
    X, y, models = stacked(models=[hard(trouble, 0, *shape) for trouble in ("off centre", "no intercept", "years")])
    yield rx.screen(X, y, statistic=numbers), models


@route("vmap", "vmap in pieces", "jvp", "export", "screen")
def users_own(way):
    X, y, models = stacked(APART if way == "vmap in pieces" else None)
    function = jax.vmap(lambda X, y: numbers(rx.fit(X, y)))
    with jax.enable_x64(True):
        X, y = jax.device_put((X, y))
        if way == "jvp":
            yield jax.jit(lambda X, y: jax.jvp(lambda y: function(X, y), (y,), (y,))[0])(X, y), models
        elif way == "export":
            yield jax.export.export(jax.jit(function))(X, y).call(X, y), models
        else:
            engine = functools.partial(rx.screen, statistic=numbers)
            yield jax.jit(engine if way == "screen" else function)(X, y), models


# One design. Each stack has models for the shortcuts, and some that they must pass on.
def variants(values):
    gap, gross = values.copy(), values.copy()
    gap[7], gross[9] = np.nan, 1e3 * np.nanmax(np.abs(values))
    return np.stack([values, values[::-1], -values, gap, gross])


@route(5, MANY)
def responses(count):
    for model in DESIGNS:
        Y, places = variants(model["y"]), np.arange(count) % 5
        models = [model | {"y": y} for y in Y]
        yield rx.screen(model["X"], Y[places], statistic=numbers), [models[i] for i in places]


@route()
def weights():
    for model in DESIGNS:
        yield rx.screen(**model, weights=WEIGHTS, statistic=numbers), [model | {"weights": w} for w in WEIGHTS]


@route()
def weights_of_a_design_too_large_for_its_pairs():
    n = shortcuts._MAX_PAIR_ENTRIES // (24 * 25 // 2) + 1
    model, W = hard("years", n=n, p=24), np.random.default_rng(0).uniform(1, 2, (2, n))
    yield rx.screen(**model, weights=W, statistic=numbers), [model | {"weights": w} for w in W]


@route()
def candidates():
    for model in DESIGNS:
        X, Z = model["X"][:, :-1], variants(model["X"][:, -1])
        yield rx.screen_candidates(X, model["y"], Z, statistic=numbers), [model | {"X": np.c_[X, z]} for z in Z]


@route()
def subsets():
    flags = rx.all_subsets(P, forced=[0])
    for model in DESIGNS:
        yield rx.screen_subsets(**model, columns=flags, statistic=numbers), [model | {"columns": c} for c in flags]


def counts(model):
    return model | {"y": np.random.default_rng(0).poisson(np.exp(1 + np.tanh(model["X"][:, 1]))) * 1.0}


COUNTS = [counts(hard(trouble)) for trouble in ("none", "years", "timestamps", "aliased", "scales", "gaps")]
COUNTS.append({"X": (X := hard("leverage 1")["X"]), "y": np.where(X[:, -1], 0, COUNTS[0]["y"])})  # separated


@route()
def glms():
    X, y, models = stacked(models=COUNTS)
    yield rx.screen(X, y, family="poisson", statistic=numbers), [model | {"family": "poisson"} for model in models]
    yield from (alone(numbers(rx.glm(**m, family="poisson")), m | {"family": "poisson"}) for m in COUNTS)


@route()
def candidates_of_a_glm():
    for model in COUNTS:
        X, Z = model["X"][:, :-1], variants(model["X"][:, -1])[:4]
        found = rx.screen_candidates(X, model["y"], Z, family="poisson", statistic=numbers)
        yield found, [model | {"X": np.c_[X, z], "family": "poisson"} for z in Z]


def events(model):
    return model | {"y": 1.0 * (np.random.default_rng(0).logistic(size=N) < 2 * np.tanh(model["X"][:, 1]))}


# One is separated, and with a remote row the likelihood has two peaks.
FIRTH = {"family": "binomial", "penalty": "firth"}
EVENTS = [events(hard(trouble)) for trouble in ("none", "timestamps", "aliased", "gaps", "leverage 1", "remote row")]


@route("alone", "stack", "long stack", "candidates", "bootstrap")
def firth(way):
    X, y, models = stacked(MANY if way == "long stack" else None, EVENTS)
    if way.endswith("stack"):
        given = {id(model): model | FIRTH for model in EVENTS}
        yield rx.screen(X, y, **FIRTH, statistic=numbers), [given[id(model)] for model in models]
    for model in EVENTS:
        if way == "alone":
            yield alone(numbers(rx.glm(**model, **FIRTH)), model | FIRTH)
        elif way == "candidates":
            X, Z = model["X"][:, [0, 2, 3]], variants(model["X"][:, 1])[[0, 3]]
            found = rx.screen_candidates(X, model["y"], Z, **FIRTH, statistic=numbers)
            yield found, [model | FIRTH | {"X": np.c_[X, z]} for z in Z]
        elif way == "bootstrap" and model is not EVENTS[4]:  # which would lose its column
            with jax.enable_x64(True):
                source = resampling.source_of(KEY, rx.glm(**model, **FIRTH))
                found = resampling.resample(source, "case", with_data, np.arange(2), chunks.Schedule())
            yield refits(found, **FIRTH)


# Resamples and simulations, which hand their data on with their numbers.
@route("case", "residual", "parametric", "groups")
def bootstrap(method):
    options = {"groups": np.arange(N) // 2} if method == "groups" else {"method": method}
    for model in DESIGNS:
        yield refits(rx.bootstrap(KEY, rx.fit(**model), with_data, n_resamples=3, **options).replicates)


@route("case", "parametric")
def bootstrap_of_a_glm(method):
    for model in COUNTS[:5]:
        fit = rx.glm(**model, family="poisson")
        with jax.enable_x64(True):
            found = resampling.resample(
                resampling.source_of(KEY, fit), method, with_data, np.arange(3), chunks.Schedule()
            )
        yield refits(found, family="poisson")


@route()
def jackknife():
    for fit in (rx.fit(**model) for model in DESIGNS):
        with jax.enable_x64(True):
            found = resampling.jackknife(resampling.source_of(KEY, fit), with_data, 4, chunks.Schedule())
        yield refits(found)


@route()
def rows_of_resamples():
    """`jackknife_after_bootstrap` draws them a second time, to know which resamples lack each case."""
    fit = rx.fit(**(model := hard("years")))
    found, models = refits(rx.bootstrap(KEY, fit, with_data, n_resamples=40).replicates)
    lacking = np.sort([reference.leverage(reference.fit(**m)) for m in models if model["y"][0] not in m["y"]], None)
    cutoff = rx.jackknife_after_bootstrap(KEY, fit, 0.1, n_resamples=40).leverage[0]
    assert np.isclose(cutoff, lacking[-1 - len(lacking) // 10], 1e-6, 0)
    yield found, models


@route()
def simulation():
    for model in DESIGNS:

        def generate(key, model=model):
            return model["X"], model["y"] + jax.random.normal(key, (N,))

        yield refits(rx.simulate(KEY, generate, with_data, n_replicates=3, dtype="float64"))


@route()
def study():
    def trial(key, number):
        place = jnp.asarray(number, int)
        fit = rx.fit(jnp.asarray(X)[place], jnp.asarray(y)[place])
        return {"sigma": fit.sigma, "rank": fit.rank}

    X, y, models = stacked()
    table = rx.study(KEY, trial, {"number": np.arange(len(X), dtype=float)}, n_replicates=1, summary=False)
    yield {name: table[name] for name in ("sigma", "rank")}, models


@route()
def draws():
    """They are held to their pinned numbers, and a model with such errors to the reference."""
    with jax.enable_x64(True):
        found = rx.map_models(pinned_draws.draws, jax.vmap(jax.random.key)(jax.device_put(np.array([3, 7]))))
    pinned_draws.check([values[1] for values in jax.device_get(found)])

    def generate(key, model=DESIGNS[1]):
        return model["X"], model["y"] + rx.random.t(key, 0.5, (N,))

    yield refits(rx.simulate(KEY, generate, with_data, n_replicates=3, dtype="float64"))


@route()
def order_statistics():
    """The band is of draws alone, so it holds a sound model's residuals, however hard its design."""
    fit = rx.fit(**(model := hard("years", n=20_000)))
    band = rx.envelope(KEY, fit, level=0.99, n_replicates=199)
    assert np.all((band.lower <= (t := np.sort(rx.studentized_residuals(fit)))) & (t <= band.upper))
    yield alone(numbers(fit), model)


# Tables, whose formulas have an intercept.
TABLES = [model for model in DESIGNS if np.all(model["X"][:, 0] == 1)]


def as_table(model):
    return {"y": model["y"]} | dict(zip("abc", model["X"][:, 1:].T, strict=True))


@route("responses", "candidates", "pairs", "HC3")
def scan(way):
    for model in TABLES:
        data, Y, Z = as_table(model), np.c_[model["y"], model["y"]], np.c_[model["X"][:, [-1, -1]]]
        if way == "pairs":
            table = rx.scan_pairs("~ a + b", data, responses=Y[:, :1], candidates=Z[:, :1], max_pvalue=1)
            assert len(table["coef"]) == np.isfinite(reference.coefficient_table(reference.fit(**model)).pvalue[-1])
        elif way == "candidates":
            table = rx.scan("y ~ a + b", data, candidates=Z)
        else:
            table = rx.scan("~ a + b + c", data, responses=Y, term="c", covariance=None if way == "responses" else way)
        found = {"last coef": table["coef"], "nobs": table["nobs"], "last HC3 pvalue": table["robust_pvalue"]}
        yield (
            found | {"last HC3 pvalue" if way == "HC3" else "last pvalue": table["pvalue"]},
            [model] * len(table["coef"]),
        )


def scored(table, models):
    """The last column of each model is the candidate."""
    return {"score": table["statistic"], "score pvalue": table["pvalue"], "nobs": table["nobs"]}, models


@route("complete", "gaps", "many", "pairs")
def score_test(way):
    """A column that follows the response needs its tail, and one that lacks every event needs a refit."""
    for model in [events(hard(trouble)) for trouble in SCORED]:
        (X, y), data, options = (model[name] for name in "Xy"), as_table(model), {"family": "binomial"}
        Z = np.vstack([variants(X[:, -1]), y + np.arange(N) % 2, y + np.where(np.arange(N) % 9, X[:, 0], np.nan)])
        Z = np.vstack([Z, np.where(np.arange(N) % 4, np.nan, X[:, -1] + np.arange(N)), np.where(y, np.nan, Z[1])])
        Z = Z[np.isnan(Z).any(axis=1)] if way == "gaps" else Z
        models = [options | {"X": np.c_[X[:, :-1], z], "y": y, "test": "score"} for z in Z]
        if way == "pairs":
            table = rx.scan_pairs("~ a + b", data, responses=np.c_[y, y], candidates=Z.T, max_pvalue=1, **options)
            yield scored(table, [model for model in models if not np.isnan(expected(model)["score"])] * 2)
            continue
        places = np.arange(MANY if way == "many" else len(Z)) % len(Z)
        table = rx.scan(
            "y ~ a + b", data, candidates=Z[places].T, test="score", follow_up=0 if way == "many" else 1, **options
        )
        yield scored(table, [models[i] for i in places])
        if way == "complete":
            yield {"last coef": table["coef"][:2]}, [FIRTH | {"X": model["X"], "y": y} for model in models[:2]]


SCORED = "none", "years", "timestamps", "aliased", "scales", "leverage 1", "remote row", "gaps", "off centre"


@route("responses", "candidates")
def permutations(way):
    """The columns are noise, so that their p-values are spread out. Copies of them leave each maximum as it is."""
    with jax.transfer_guard("allow"):
        words = np.array([jax.random.bits(jax.random.fold_in(KEY, i), (N,), "uint32") for i in range(19)])
    G, draws = np.random.default_rng(99).normal(size=(N, 3)) + np.array([0, 0, 5e6]), {"n_permutations": 19, "key": KEY}
    places, z = np.arange(MANY) % 3, np.random.default_rng(98).normal(size=N)
    for model in (hard(trouble) for trouble in SCORED if trouble != "gaps"):
        if way == "responses":
            table = rx.scan("~ a + b + c + z", as_table(model) | {"z": z}, responses=G[:, places], term="z", **draws)
        else:
            table = rx.scan("y ~ a + b + c", as_table(model), candidates=G[:, places], **draws)
        models = [
            {"X": np.c_[model["X"], z], "y": g} if way == "responses" else model | {"X": np.c_[model["X"], g]}
            for g in G.T
        ]
        pairs = [(model["X"], model["y"]) for model in models]
        wanted = _scans.familywise_pvalues(pairs, 1, np.ones(N), np.argsort(words, stable=True))
        np.testing.assert_array_equal(table["fwer_pvalue"], wanted[places])
        yield {"last pvalue": table["pvalue"]}, [models[i] for i in places]


@route()
def report():
    for model in TABLES:
        yield alone(numbers(rx.diagnose("y ~ a + b + c", as_table(model)).fit), model)


# Long tables, in which each model's rows lie next to another's.
def long_table(models):
    X, y = (np.concatenate([model[name] for model in models]) for name in "Xy")
    sizes = [len(model["y"]) for model in models]
    return {"y": y, "g": np.repeat(np.arange(len(models)), sizes)} | dict(zip("abcd", X.T, strict=True))


def few_numbers(fit):
    return {name: values for name, values in numbers(fit).items() if name in FEW}


LONG, FEW = "y ~ 0 + a + b + c + d", ("coef", "stderr", "rank", "nobs", "status", "sigma")


@route("hard", "many", "sizes", "poisson", "firth")
def fit_by(way):
    options = {"poisson": {"family": "poisson"}, "firth": FIRTH}.get(way, {})
    sized = (hard(trouble, n=n) for n in (32, 33, 8192, 8193) for trouble in ("off centre", "years"))
    models = {"hard": MODELS, "many": stacked(MANY)[2], "poisson": COUNTS, "firth": EVENTS}.get(way) or list(sized)
    fits = rx.fit_by(LONG, long_table(models), "g", **options)
    given = [model | options for model in models] if options else models
    yield fits.map(few_numbers), given
    if way in ("hard", "many"):
        cases = {"leverage": fits.cases["leverage"], "studentized": fits.cases["studentized_residuals"]}
        yield {name: values.reshape(-1, N) for name, values in cases.items()}, given
        yield {name: fits.summary[name] for name in ("status", "nobs", "sigma")}, given
        sound = np.flatnonzero(np.resize([reference.fit(**model).estimable.all() for model in MODELS], len(models)))
        table = {name: fits.coefficients[name].reshape(-1, P)[sound] for name in ("coef", "stderr", "pvalue")}
        yield table, [given[k] for k in sound]


@route(N, 7)
def fit_rolling(step):
    """Windows that overlap hold parts of two models."""
    if step == N:
        models = stacked(MANY)[2]
        yield rx.fit_rolling(LONG, long_table(models), N, step=step).map(numbers), models
        return
    models = [hard(trouble) for trouble in ("gross response", "gaps", "remote row", "none")]
    X, y = (np.concatenate([model[name] for model in models]) for name in "Xy")
    windows = [{"X": X[start : start + N], "y": y[start : start + N]} for start in range(0, len(y) - N + 1, step)]
    yield rx.fit_rolling(LONG, long_table(models), N, step=step).map(numbers), windows


def expected(model):
    """The reference takes longer than the routes, so several runs may share a folder of its numbers."""
    if "REFERENCE_NUMBERS" not in os.environ:
        return by_reference(model)
    path = Path(os.environ["REFERENCE_NUMBERS"], hashlib.sha256(pickle.dumps(model)).hexdigest())
    if not path.exists():
        path.write_bytes(pickle.dumps(by_reference(model)))
    return pickle.loads(path.read_bytes())


def by_reference(model):
    if "test" in model:
        X, z = model["X"][:, :-1], model["X"][:, -1]
        statistic, tail = _scans.score_test(null := reference.glm(X, model["y"], model["family"], mask=z == z), z)
        return {"score": statistic, "score pvalue": np.exp(tail), "nobs": null.nobs}
    fit = (reference.glm if "family" in model else reference.fit)(**model)
    found = numbers(fit, reference) | {"last coef": fit.coef[-1]}
    if "pvalue" in found and "family" not in model:
        robust = reference.coefficient_table(fit, covariance="HC3").pvalue[-1]
        found |= {"last pvalue": found["pvalue"][-1], "last HC3 pvalue": robust}
    return found


def check(found, models):
    """Six digits are safe in these models. A number that is small beside its neighbours or its error has fewer."""
    known = {id(model): expected(model) for model in {id(model): model for model in models}.values()}
    for name, values in found.items() if models else ():
        wanted = np.array([known[id(model)][name] for model in models], float)
        values, floor = np.asarray(values, float), 1e-6 * (name in ("studentized", "dfbetas", "leverage"))
        if name.endswith("pvalue"):
            values, wanted, floor = np.log(values + 1e-300), np.log(wanted + 1e-300), 1e-6
        if name == "coef":
            floor = 1e-6 * np.nan_to_num([known[id(model)]["stderr"] for model in models])
        same = np.isclose(values, wanted, 1e-6, floor, equal_nan=True)
        place = tuple(map(int, np.unravel_index(same.argmin(), same.shape)))
        assert values.shape == wanted.shape and same.all(), f"{name}{place} is {values[place]}, not {wanted[place]}"


def watch(seen):
    """Note what really gave results: who ran, each way of making a fit, how its chunks were laid out, and each twin."""
    take, compile_chunk, ffi_call = chunks._Job.take, layout.compile_chunk, jax.ffi.ffi_call

    def taking(job, route, *others):
        before, done = job.done.sum(), take(job, route, *others)
        maker = getattr(getattr(route.function, "args", [None])[0], "function", None)
        seen.update([f"{maker.__module__}.{maker.__name__}"] if maker and done.sum() > before else [])
        return done

    def compiling(traced, chunk):
        for frame, _ in traceback.walk_stack(None):
            seen.add(f"{frame.f_globals['__name__']}.{frame.f_code.co_qualname.partition('.')[0]}")
        seen.update([*filter(None, chunk.intake), f"tiles {chunk.tiles > 1}", f"stored {chunk.stored > 0}"])
        return compile_chunk(traced, chunk)

    chunks._Job.take, layout.compile_chunk = taking, compiling
    jax.ffi.ffi_call = lambda name, *others: seen.add(name) or ffi_call(name, *others)


def main(names):
    results, seen, kernel.HOST_ENTRIES = {}, set(), 0
    if "--as-accelerator" in names:
        names.remove("--as-accelerator")
        library.as_accelerator = True
        jax.config.update("jax_transfer_guard", "disallow")
    watch(seen)
    warnings.simplefilter("ignore", UserWarning)  # of resamples that lose rank, and the like
    for name in names or ROUTES:
        with compilations() as compiled:
            try:
                checked, failure = 0, ""
                for found, models in ROUTES[name]():
                    check(found, models)
                    checked += len(models)
            except Exception:
                failure = f"after {checked} models: {traceback.format_exc(-2)}"
        results[name] = {"checked": checked, "failure": failure, "compiled": len(compiled)}
    print(json.dumps({"results": results, "seen": sorted(seen), "kernel": library.choice().name}, indent=1))


if __name__ == "__main__":
    main(sys.argv[1:])
