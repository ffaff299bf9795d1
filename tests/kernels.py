"""Every public kernel, with arguments to call it with, and the models to call it on.

All the models have one shape, and differ in their values, masks, weights and `columns`, so a kernel compiles once.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from array_api_compat import array_namespace as namespace

import residax as rx
from residax import reference

N, P = 30, 5
TERMS = (0, 1, 1, 2, 3)

NOT_KERNELS = {
    *("Fit", "Status", "explain", "Cutoffs", "datasets", "reference", "plots", "diagnose", "Report", "Finding"),
    "show_config",
    *("GLMFit", "Remedy", "scan", "scan_pairs", "scan_cases", "study", "performance", "Fits", "fit_by", "fit_rolling"),
    *("map_models", "screen", "screen_candidates", "screen_subsets", "all_subsets"),
    *("bootstrap", "simulate", "calibrate", "envelope", "jackknife_after_bootstrap"),
}


class Kernel(NamedTuple):
    """A call: `arrays` maps arguments to the keys of `prepare`'s dict, and `options` are static."""

    name: str
    arrays: dict[str, str]
    options: dict[str, Any]

    def select(self, inputs):
        return {argument: inputs[key] for argument, key in self.arrays.items()}

    def run(self, arrays, library=rx):
        return getattr(library, self.name)(**arrays, **self.options)

    def __call__(self, inputs, library=rx):
        return self.run(self.select(inputs), library)

    def __str__(self):
        arrays = (key if name == "fit" else name for name, key in self.arrays.items() if (name, key) != ("fit", "fit"))
        return "-".join([self.name, *arrays, *(str(value).replace(" ", "") for value in self.options.values())])


def call(name, *arrays, **options):
    """A kernel of arrays that are each given as "argument", or as "argument=key"."""
    return Kernel(name, {array.split("=")[0]: array.split("=")[-1] for array in arrays}, options)


def on_fit(name, *arrays, **options):
    return call(name, "fit", *arrays, **options)


KERNELS = [
    call("fit", "X", "y", "weights", "mask", "columns"),
    call("add_intercept", "X"),
    on_fit("coefficient_table", "level"),
    on_fit("goodness_of_fit"),
    on_fit("robustness_value"),
    on_fit("leverage"),
    on_fit("pearson_residuals"),
    on_fit("semistudentized_residuals"),
    on_fit("standardized_residuals"),
    on_fit("studentized_residuals"),
    on_fit("deleted_residuals"),
    on_fit("deleted_sigma"),
    on_fit("cooks_distance"),
    on_fit("dffits"),
    on_fit("covratio"),
    on_fit("dfbeta"),
    on_fit("dfbetas"),
    on_fit("influence"),
    on_fit("hat_matrix"),
    on_fit("leverage_at", "X_new"),
    on_fit("outlier_test"),
    on_fit("cutoffs"),
    on_fit("flag", rules="fox"),
    on_fit("summarize"),
    on_fit("vif"),
    on_fit("gvif", terms=TERMS),
    on_fit("condition_indices"),
    on_fit("correlations"),
    on_fit("curvature_test"),
    on_fit("curvature_test", "u"),
    on_fit("tukey_test"),
    on_fit("reset_test"),
    on_fit("lack_of_fit_test", "groups"),
    on_fit("breusch_pagan"),
    on_fit("breusch_pagan", "z", studentize=True),
    on_fit("white_test"),
    on_fit("goldfeld_quandt"),
    on_fit("robust_covariance"),
    on_fit("shapiro_wilk"),
    on_fit("anderson_darling"),
    on_fit("jarque_bera"),
    on_fit("qq"),
    on_fit("durbin_watson"),
    on_fit("breusch_godfrey", lags=2),
    on_fit("recursive_residuals"),
    on_fit("break_test"),
    on_fit("anova", terms=TERMS),
    call("compare", "reduced", "full=fit"),
    on_fit("added_variable"),
    on_fit("partial_residuals"),
    call("loess", "x=u", "y", "weights", "mask"),
    on_fit("marginal_model"),
    on_fit("joint_influence", "cases"),
    on_fit("influential_set", column=1, size=3, direction=1),
    on_fit("hadi"),
    on_fit("pena"),
    on_fit("boxcox"),
    call("stabilize", "y", kind="freeman_tukey"),
    on_fit("empirical_weights"),
    on_fit("empirical_weights", "groups"),
    on_fit("ridge_trace", "penalties"),
    on_fit("principal_components"),
    on_fit("robust_fit"),
    on_fit("robust_distances"),
    on_fit("coefficient_table", "groups", covariance="CR3"),
    on_fit("coefficient_table", "groups", covariance="CR2"),
    on_fit("robust_covariance", kind="HAC", lags=3),
    on_fit("group_influence", "groups", n_groups=8),
    on_fit("predict", "X_new", "level"),
    on_fit("wald_test", "hypothesis", "value", "groups", covariance="CR1"),
    on_fit("wild_test", "hypothesis", "value", "groups", key=np.array([3, 4], np.uint32), n_resamples=39),
    call("glm", "X", "y", "weights", "offset", "mask", "columns", family="poisson"),
    call("deviance_residuals", "fit=poisson"),
    call("quantile_residuals", "fit=gamma", key=np.zeros(2, np.uint32)),
    call("dispersion_test", "fit=poisson"),
    call("link_test", "fit=gamma"),
    call("binned_residuals", "u", "fit=poisson"),
    call("influence", "fit=poisson"),
    call("goodness_of_fit", "fit=gamma"),
    call("glm", "X", "y", "weights", "offset", "mask", "columns", family="poisson", penalty="firth"),
]

# The other values of each option. They share their code with a row above, so only their numbers are checked.
VARIANTS = [
    *(on_fit("cutoffs", rules=rules) for rules in ("kutner_small", "fox", "heiberger", "r")),
    *(on_fit("flag", rules=rules) for rules in ("kutner", "heiberger", "r")),
    *(on_fit("robust_covariance", kind=kind) for kind in ("HC0", "HC1", "HC2", "HC4")),
    *(call("stabilize", "y=u", kind=kind) for kind in ("sqrt", "log", "inverse", "arcsine")),
    *(on_fit("durbin_watson", alternative=side) for side in ("less", "two-sided")),
    on_fit("breusch_pagan", "z"),
    on_fit("breusch_pagan", studentize=True),
    on_fit("breusch_godfrey"),
    on_fit("break_test", trim=0.3),
    on_fit("goldfeld_quandt", "z=u"),
    on_fit("anova", terms=(0, 3, 1, 2, 1)),
    on_fit("marginal_model", "u", "span=level"),
    on_fit("influential_set", column=3, size=2, direction=-1),
    on_fit("empirical_weights", "z"),
    on_fit("robust_fit", method="huber"),
    *(on_fit("robust_covariance", "groups", kind=kind) for kind in ("CR0", "CR1", "CR3")),
    on_fit("coefficient_table", covariance="HC1"),
    on_fit("wald_test", "hypothesis", "value"),
    on_fit("wald_test", "hypothesis", covariance="HC3"),
    call("wald_test", "hypothesis", "fit=gamma"),
    on_fit("wald_test", "hypothesis", "value", "groups", covariance="CR2"),
    call("robust_covariance", "groups", "fit=poisson", covariance="CR2"),
]


def each(kernels):
    return pytest.mark.parametrize("kernel", kernels, ids=str)


def named(*names):
    return [kernel for kernel in KERNELS if kernel.name in names and kernel.arrays.get("fit", "fit") == "fit"]


TESTS = named(
    *("outlier_test", "curvature_test", "tukey_test", "reset_test", "lack_of_fit_test"),
    *("breusch_pagan", "white_test", "goldfeld_quandt", "durbin_watson", "breusch_godfrey"),
    *("shapiro_wilk", "anderson_darling", "jarque_bera"),
)


def plain(seed=0):
    """A well-conditioned model with a positive response, and the other arrays that kernels take."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(N), rng.normal(size=(N, P - 1)) @ (np.eye(P - 1) + 0.3) + 0.5])
    return {
        "X": X,
        "y": 14 + X[:, 1:] @ [1, -1.5, 0.5, 2] + rng.normal(size=N),
        "weights": np.ones(N),
        "mask": np.ones(N, bool),
        "columns": np.ones(P, bool),
        "u": rng.normal(size=N),
        "z": rng.normal(size=(N, 2)),
        "groups": rng.permutation(N).astype(np.int32) % 8,
        "X_new": rng.normal(size=(3, P)),
        "cases": np.array([1, 7, 20], np.int32),
        "penalties": np.array([0, 0.01, 1]),
        "level": np.array(0.9),
        "offset": rng.normal(size=N) / 3,
        "hypothesis": np.array([[0, 1.0, 0, 0, 0], [0, 1, 0, 0, -2]]),
        "value": np.array([0.8, -3]),
    }


def put(array, index, value):
    """A copy with `array[index] = value`."""
    array = array.copy()
    array[index] = value
    return array


def _models():
    base, row = plain(), np.arange(N)
    X, y, u = base["X"], base["y"], base["u"]
    w, dummies = np.random.default_rng(1).uniform(0.3, 3, N), np.eye(3)[row % 3]
    unused, aliased = np.isin(row, [0, 7, 29]), put(X, np.s_[:, 3], X[:, 1] - 2 * X[:, 2])

    def only(*columns):
        return np.isin(np.arange(P), columns)

    regular = {
        "plain": {},
        "weighted": {"weights": w},
        "masked": {
            "X": put(X, 0, np.inf),
            "y": put(y, [7, 12], [np.nan, -np.inf]),
            "weights": put(w, [12, 29], [0, -1]),
            "u": put(u, unused, np.nan),
            "mask": ~unused,
        },
        "missing": {"X": put(X, (0, 2), np.nan), "y": put(y, 7, np.nan), "weights": put(w, 29, np.nan)},
        "aliased": {"X": aliased, "weights": w},
        "column off": {"X": put(X, np.s_[::2, 2], np.nan), "columns": ~only(2)},
        "no intercept": {"columns": ~only(0), "weights": w},
        "constant last": {"X": put(X[:, ::-1], np.s_[:, 4], 3)},
        "dummies": {"X": put(X, np.s_[:, :3], dummies), "weights": w},
        "dummy trap": {"X": put(X, np.s_[:, 1:4], dummies)},
        "leverage 1": {"X": put(X, np.s_[:, 2], row == 7), "weights": w},
        "one column": {"columns": only(1)},
        "constant alone": {"columns": only(0), "weights": w},
        "one-way layout": {"X": put(X, np.s_[:, 1:3], dummies[:, 1:]), "columns": only(0, 1, 2), "weights": w},
        "few cases": {"mask": row < 11},
    }
    degenerate = {
        "exact": {"y": X @ [14, 1, -1.5, 0.5, 2], "weights": w},
        "constant y": {"y": np.full(N, 0.7), "weights": w},
        "zero y": {"y": np.zeros(N)},
        "flat": {"y": 14 + y - X @ np.linalg.lstsq(X, y)[0]},
        "one df": {"mask": row < P + 1},
        "no df": {"mask": row < P},
        "wide": {"mask": row < 3},
        "one row": {"mask": row == 4},
        "no columns": {"columns": only()},
        "all missing": {"y": np.full(N, np.nan)},
        "all masked": {"mask": row < 0},
        "infinite x": {"X": put(X, (3, 1), np.inf)},
        "infinite y": {"y": put(y, 3, -np.inf)},
        "negative weight": {"weights": put(w, 3, -1)},
    }
    return tuple({name: base | changes for name, changes in table.items()} for table in (regular, degenerate))


REGULAR, DEGENERATE = _models()
MODELS = REGULAR | DEGENERATE


def fit_of(data, library=rx, *, reduced=False):
    columns = data["columns"] & (namespace(data["columns"]).arange(P) < 3) if reduced else data["columns"]
    return library.fit(data["X"], data["y"], weights=data["weights"], mask=data["mask"], columns=columns)


def glm_of(family, data, library=rx):
    arrays = {name: data[name] for name in ("X", "y", "weights", "offset", "mask", "columns")}
    return library.glm(family=family, link="log", **arrays)


FITS = {
    "fit": fit_of,
    "reduced": functools.partial(fit_of, reduced=True),
    **{family: functools.partial(glm_of, family) for family in ("poisson", "gamma")},
}


def prepare(data, library=rx):
    """`data` with its `fit`, a `reduced` fit on the first three columns, and two GLMs."""
    return data | {name: make(data, library) for name, make in FITS.items()}


@functools.cache
def prepared(model, library=rx):
    return prepare(MODELS[model], library)


def expected(kernel, model):
    return kernel(prepared(model, reference), reference)


def stack(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


# Sound and broken models side by side, in two batch axes.
GRID = np.reshape([model for model in MODELS if model != "flat"], (4, -1))
_TRACES = {}


@functools.cache
def grid():
    return stack([stack([prepared(model) for model in row]) for row in GRID])


def over_the_grid(kernel):
    """One trace of a nested `vmap`, which is lowered for each platform."""
    if str(kernel) not in _TRACES:
        _TRACES[str(kernel)] = jax.jit(jax.vmap(jax.vmap(kernel.run))).trace(kernel.select(grid()))
    return _TRACES[str(kernel)]
