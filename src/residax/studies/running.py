"""`study`."""

import collections
import os
from collections.abc import Callable, Mapping
from typing import Any

from jax import Array
from jax.typing import DTypeLike

from residax.engines.mapping import Devices
from residax.runtime import hardware
from residax.runtime.reading.arguments import choose
from residax.runtime.running.results import size_of
from residax.studies.failures import warn_of_failures
from residax.studies.grids import refuse_clashes
from residax.studies.summaries import Tally
from residax.studies.sweeps import Sweep
from residax.studies.tables import SUMMARY, replicate_table, summary_table
from residax.studies.trials import Setup, read_measures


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
            A frame may have columns of text that the trial does not take, which only label the table's rows.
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
    sweep = Sweep.read("study", key, trial, grid, n_replicates, path, dtype, chunk_size, devices, progress)
    summary = choose(summary, "summary", (True, False))
    refuse_clashes(sweep.grid.levels, SUMMARY if summary else ["replicate"], "condition")
    found = sweep.run(
        read_measures,
        lambda setup: _check_measures(setup, sweep, summary),
        lambda setup: Tally(setup.columns, not summary),
    )
    warn_of_failures(sweep.grid, found, sweep.n_replicates)
    return summary_table(sweep.grid, found) if summary else replicate_table(sweep.grid, found, sweep.n_replicates)


def _check_measures(setup: Setup, sweep: Sweep, summary: bool) -> None:
    columns, grid = collections.Counter(setup.columns), sweep.grid
    refuse_clashes(columns, [name for name, times in columns.items() if times > 1], "measure")
    if not summary:
        refuse_clashes(columns, [*grid.levels, "replicate"], "measure")
        rows = grid.size * sweep.n_replicates
        size = 2 * size_of(list(setup.measures.values()), rows) + 8 * (len(grid.levels) + 2) * rows
        hardware.require_memory(size, f"A table of {rows:,} replicates", "Pass summary=True, or run fewer.")
