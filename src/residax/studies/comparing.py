"""`performance`."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from residax.engines.mapping import Devices
from residax.runtime.reading.arguments import Share, choose
from residax.studies.failures import warn_of_failed_methods, warn_of_wild_estimates
from residax.studies.grids import refuse_clashes
from residax.studies.methods import by_method, check_reference, read_methods
from residax.studies.scoreboards import Rules, Scoreboard
from residax.studies.sweeps import Sweep
from residax.studies.tables import PERFORMANCE, performance_table
from residax.studies.trials import Setup


def performance(
    key: Array,
    trial: Callable[..., Mapping[str, Mapping[str, Any]]],
    grid: Any,
    *,
    n_replicates: int,
    level: float = 0.95,
    common: bool = False,
    reference: str | None = None,
    path: str | os.PathLike[str] | None = None,
    dtype: DTypeLike = "float64",
    chunk_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Any:
    """Compare methods by simulation: the bias, spread, coverage and power of each, with their Monte Carlo errors.

    It runs as `study` does, and has its other arguments. The table has the conditions' columns, then `method`,
    `measure`, `value`, `mcse` and `n_valid`. A method has failed in a replicate if any of its numbers is NaN or
    impossible, as an infinite estimate is. An infinite interval covers, and is no failure. R: `rsimsum::simsum`.

    Args:
        trial: a JAX function of a key and the conditions, which returns a dict for each method.
            "estimate" and "truth" give `bias`, `empirical_se` and `rmse`. "stderr" adds `model_se`, `se_ratio`, and the
            `coverage`, `width` and `rejection` of 0 of a normal interval, or with "df" of a t interval. "lower" and
            "upper" give `coverage` and `width` in its place, and "pvalue" gives `rejection`. An estimate may be an
            array, whose entries get measures such as "bias[1]". If the truth varies, the spread is the error's.
        level: of the intervals that come from "stderr". A test rejects at a p-value of 1 - `level` or less.
        common: count a replicate only if every method succeeded in it.
        reference: a method. The `efficiency` of each is then this one's variance over its own.
        path: a folder for finished work, which serves for any `level`, `common` and `reference`.

    >>> def trial(key, df):
    ...     y = rx.random.t(key, df, (25,))
    ...     median = jax.numpy.median(y)
    ...     return {"mean": {"estimate": y.mean(), "truth": 0}, "median": {"estimate": median, "truth": 0}}
    >>> rx.performance(jax.random.key(0), trial, {"df": [5.0]}, n_replicates=2000, reference="mean")
    df  method  measure         value    mcse  n_valid
     5  mean    bias          -0.0037  0.0059     2000
     5  mean    empirical_se   0.2637  0.0043     2000
     5  mean    rmse           0.2637  0.0043     2000
     5  mean    efficiency     1.0000  0.0000     2000
     5  median  bias          -0.0084  0.0061     2000
     5  median  empirical_se   0.2712  0.0044     2000
     5  median  rmse           0.2712  0.0044     2000
     5  median  efficiency     0.9458  0.0276     2000
    """
    sweep = Sweep.read("performance", key, trial, grid, n_replicates, path, dtype, chunk_size, devices, progress)
    refuse_clashes(sweep.grid.levels, PERFORMANCE, "condition")
    if not isinstance(reference, str | None):
        raise TypeError(f"`reference` must be the name of a method; got {reference!r}.")
    if np.ndim(level):
        raise TypeError(
            f"`level` must be one number; got {level!r}. With `path`, a second level computes nothing again."
        )
    rules = Rules(float(Share().read(level, "level", {}, ())), choose(common, "common", (True, False)), reference)
    if rules.level < 0.5:
        raise ValueError(f"`level` is that of the intervals, so pass {1 - rules.level:g} for tests at {level}.")

    def check(setup: Setup) -> None:
        if reference is not None:
            check_reference(by_method(setup.measures), reference)

    scores = sweep.run(read_methods, check, lambda setup: Scoreboard(setup.measures, rules))
    warn_of_failed_methods(sweep.grid, scores, sweep.n_replicates)
    warn_of_wild_estimates(sweep.grid, scores)
    return performance_table(sweep.grid, scores)
