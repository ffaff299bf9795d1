"""`study`."""

import collections
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax import Array
from jax.typing import DTypeLike

from residax.engines.mapping import Devices, read_schedule
from residax.engines.routes import read_function
from residax.runtime import hardware, meshes
from residax.runtime.precision import FLOAT64, arithmetic, tracing, working_dtype
from residax.runtime.reading.arguments import choose, read_key, whole
from residax.runtime.running import processes
from residax.runtime.running.results import size_of
from residax.runtime.running.workers import progress_bar
from residax.studies.checkpoints import Folder
from residax.studies.conditions import Plan, Run
from residax.studies.failures import warn_of_failures
from residax.studies.grids import Grid, describe, read_grid, refuse_clashes
from residax.studies.tables import SUMMARY, Outcome, replicate_table, summary_table
from residax.studies.trials import Setup, Trial


def study(
    key: Array,
    trial: Callable[..., Mapping[str, Any]],
    grid: Any,
    *,
    n_replicates: int,
    path: str | os.PathLike[str] | None = None,
    summary: bool = True,
    dtype: DTypeLike = "float64",
    chunk_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Any:
    """Run `trial` many times under each condition of a grid, and give each measure's mean with its Monte Carlo error.

    The table has the conditions' columns, then `measure`, `mean`, `mcse`, `sd` and `n_valid`. A replicate whose
    measure is NaN or infinite has failed, and is left out of that measure's figures. A warning counts the infinite
    ones. For a frame the table is in the same library, and for a dict it is a dict of columns that prints as a table.
    The last three options are `map_models`'s. R: `SimDesign::runSimulation`.

    Args:
        key: a `jax.random.key`. Replicate i of every condition gets `jax.random.fold_in(key, i)`.
        trial: a JAX function of a key and the conditions by name, which returns a dict of numbers or arrays. An
            array's entries are measures of their own, such as "coef[1]".
        grid: a dict of lists, which are crossed, or a frame with a row for each condition. A list of floats
            is traced if the trial allows it, so that they share one program. Anything else reaches the trial as it is.
        path: a folder for finished work. The same call then goes on after an interruption, and a larger grid or more
            replicates compute only what is new. Work is found by what the trial computes, so it is never stale.
        summary: False gives a row for each `replicate` of each condition, and a column for each measure.
        dtype: JAX's x64 mode is on for the trial if this is "float64", and off if it is "float32".

    >>> def trial(key, n):
    ...     fit = rx.fit(np.ones((n, 1)), 0.5 + jax.random.normal(key, (n,)))
    ...     return {"power": rx.coefficient_table(fit).pvalue[0] < 0.05}
    >>> rx.study(jax.random.key(0), trial, {"n": [10, 30]}, n_replicates=2000)
     n  measure    mean    mcse     sd  n_valid
    10  power    0.3050  0.0103  0.461     2000
    30  power    0.7415  0.0098  0.438     2000
    """
    if tracing():
        raise TypeError("`study` makes a table on the host, so it cannot be inside a JAX transformation or a trial.")
    key, schedule = read_key(key), read_schedule(chunk_size, devices, progress)
    conditions, count = read_grid(grid), whole(n_replicates, "n_replicates", 1, 2**32 - 1)
    summary, working = choose(summary, "summary", (True, False)), working_dtype((), dtype or FLOAT64)
    refuse_clashes(conditions.levels, SUMMARY if summary else ["replicate"], "condition")
    function = Trial(read_function(trial, "trial"), conditions, key, working)
    if not isinstance(path, str | os.PathLike | None):
        raise TypeError(f"`path` must be the name of a folder; got {type(path).__name__}.")
    with (
        meshes.outside(),
        jax.disable_jit(False),
        jax.enable_x64(working == FLOAT64),
        arithmetic(working),
        progress_bar(conditions.size * count, schedule.progress, "replicates") as advance,
    ):
        processes.require_same(schedule.devices, "studies", repr((conditions.size, count, path is None)))
        folder = None if path is None else Folder(path, schedule.devices)
        outcomes = _outcomes(function, conditions, Plan(count, summary, schedule, folder, advance))
    warn_of_failures(conditions, outcomes, count)
    return summary_table(conditions, outcomes) if summary else replicate_table(conditions, outcomes, count)


def _outcomes(trial: Trial, grid: Grid, plan: Plan) -> list[Outcome]:
    """Mistakes show before any long work. One chunk tries the devices and the folder, and a trace each condition."""

    def checked(row: int) -> Setup:
        setup = trial.under(grid.condition(row))
        _check_measures(setup, grid, plan)
        what = f"One array of the trial at {describe(grid.condition(row))}"
        hardware.require_memory(8 * setup.traced.needs.largest, what, "Make that condition smaller.")
        return setup

    run, outcomes = Run(grid.condition(0), checked(0), plan), []
    run.begin()
    for row in range(1, grid.size):
        checked(row)
    for row in range(1, grid.size):
        following = Run(grid.condition(row), checked(row), plan)
        following.prepare()
        outcomes.append(run.finish())
        run = following
    return [*outcomes, run.finish()]


def _check_measures(setup: Setup, grid: Grid, plan: Plan) -> None:
    columns = collections.Counter(setup.columns)
    refuse_clashes(columns, [name for name, times in columns.items() if times > 1], "measure")
    if not plan.summary:
        refuse_clashes(columns, [*grid.levels, "replicate"], "measure")
        rows = grid.size * plan.n_replicates
        size = 2 * size_of(list(setup.measures.values()), rows) + 8 * (len(grid.levels) + 2) * rows
        hardware.require_memory(size, f"A table of {rows:,} replicates", "Pass summary=True, or run fewer.")
