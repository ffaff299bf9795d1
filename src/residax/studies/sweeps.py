"""Run a trial under every condition of a grid. `study` and `performance` differ in what they keep of it."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from residax.engines.mapping import read_schedule
from residax.engines.routes import read_function
from residax.runtime import hardware, meshes
from residax.runtime.precision import FLOAT64, arithmetic, tracing, working_dtype
from residax.runtime.reading.arguments import read_key, whole
from residax.runtime.running import processes
from residax.runtime.running.chunks import Schedule
from residax.runtime.running.workers import progress_bar
from residax.studies.checkpoints import Folder
from residax.studies.conditions import Keeper, Plan, Run
from residax.studies.failures import warn_of_comparisons
from residax.studies.grids import Grid, read_grid
from residax.studies.signatures import read_labels, unwrapped
from residax.studies.trials import Reader, Setup, Trial

T = TypeVar("T")


class Sweep(NamedTuple):
    key: Array
    function: Callable[..., Any]
    grid: Grid
    n_replicates: int
    path: str | os.PathLike[str] | None
    dtype: np.dtype
    schedule: Schedule

    @staticmethod
    def read(name: str, key: Any, trial: Any, grid: Any, count: Any, path: Any, dtype: Any, *options: Any) -> "Sweep":
        """From the arguments of the function with this `name`."""
        if tracing():
            raise TypeError(
                f"`{name}` makes a table on the host, so it cannot be inside a JAX transformation or a trial."
            )
        key, schedule, grid = read_key(key), read_schedule(*options), read_grid(grid)
        count, function = whole(count, "n_replicates", 1, 2**32 - 1), unwrapped(read_function(trial, "trial"))
        if not isinstance(path, str | os.PathLike | None):
            raise TypeError(f"`path` must be the name of a folder; got {type(path).__name__}.")
        grid = grid._replace(labels=read_labels(function, grid))
        return Sweep(key, function, grid, count, path, working_dtype((), dtype or FLOAT64), schedule)

    def run(self, read: Reader, check: Callable[[Setup], None], keeper: Callable[[Setup], Keeper[T]]) -> list[T]:
        """What a keeper makes of each condition. `read` takes the trial's result, and `check` may refuse its trace."""
        grid, devices, trial = (
            self.grid,
            self.schedule.devices,
            Trial(self.function, read, self.grid, self.key, self.dtype),
        )

        def checked(row: int) -> Setup:
            check(setup := trial.under(grid.condition(row)))
            what = f"One array of the trial at {grid.describe(row)}"
            hardware.require_memory(8 * setup.traced.needs.largest, what, "Make that condition smaller.")
            return setup

        with (
            meshes.outside(),
            jax.disable_jit(False),
            jax.enable_x64(self.dtype == FLOAT64),
            arithmetic(self.dtype),
            progress_bar(grid.size * self.n_replicates, self.schedule.progress, "replicates") as advance,
        ):
            processes.require_same(devices, "studies", repr((grid.size, self.n_replicates, self.path is None)))
            folder = None if self.path is None else Folder(self.path, devices)
            plan = Plan(trial, self.n_replicates, self.schedule, folder, advance)
            outcomes = _in_turn(grid.size, checked, lambda setup: Run(setup, keeper(setup), plan))
        warn_of_comparisons(grid, [compared_nan for _, compared_nan in outcomes], self.n_replicates)
        return [kept for kept, _ in outcomes]


def _in_turn(size: int, checked: Callable[[int], Setup], start: Callable[[Setup], Run[T]]) -> list[tuple[T, Any]]:
    """Mistakes show before any long work. One chunk tries the devices and the folder, and a trace each condition."""
    run, outcomes = start(checked(0)), []
    run.begin()
    for row in range(1, size):
        checked(row)
    for row in range(1, size):
        following = start(checked(row))
        following.prepare()
        outcomes.append(run.finish())
        run = following
    return [*outcomes, run.finish()]
