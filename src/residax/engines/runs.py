"""Many models, each on a run of rows of one long table.

A run is read on to one of a few lengths, and the rows beyond its end are masked. So models of any size share a few
programs, nothing is copied to pad them, and a large model costs the small ones nothing.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from residax.core.fitting import as_data, attempt, solve
from residax.core.generalized import AnyFit
from residax.core.model import Data
from residax.core.status import Status
from residax.engines.routes import routes
from residax.models.estimator import Estimator
from residax.runtime import hardware, placing
from residax.runtime.arrays import to_numpy
from residax.runtime.excerpts import Excerpts
from residax.runtime.precision import arithmetic
from residax.runtime.running import chunks, processes
from residax.runtime.running.chunks import Route, Schedule
from residax.runtime.running.programs import restore_order
from residax.runtime.running.results import size_of
from residax.runtime.running.workers import progress_bar
from residax.runtime.tracing.traces import trace

Arrays = dict[str, Any]
# A fit, with its run's `size` if it is padded, and its rows' `times` if the table has them.
Fitted = tuple[AnyFit, Arrays]
Statistic = Callable[[Fitted], Any]

_SHORT = np.array([32, 128, 512, 2048, 8192])  # coarse while compiling costs more than computing; then powers of 2
_ROWS_AT_ONCE = 2**23  # that a progress bar moves by


def padded_lengths(sizes: np.ndarray) -> np.ndarray:
    lengths = np.append(_SHORT, 2 ** np.arange(int(_SHORT[-1]).bit_length(), 40))
    return lengths[np.searchsorted(lengths, sizes)]


@dataclasses.dataclass(frozen=True, eq=False)
class Runs:
    table: dict[str, np.ndarray]  # X and y, and perhaps weights, offset and times. Each reaches to the end of a padding
    starts: np.ndarray
    sizes: np.ndarray
    lengths: np.ndarray  # the sizes with their padding
    estimator: Estimator[Any]
    schedule: Schedule

    def in_parts(self, statistic: Statistic, most_rows: int = _ROWS_AT_ONCE) -> Iterator[tuple[np.ndarray, Any]]:
        """The numbers of some models of one length, and their results."""
        quiet, ways = self.schedule._replace(progress=False), self._routes(statistic)
        processes.require_same(quiet.devices, "model", self.estimator.name)
        with progress_bar(len(self.starts), self.schedule.progress) as advance:
            for length in np.unique(self.lengths).tolist():
                alike = np.flatnonzero(self.lengths == length)
                for models in np.array_split(alike, min(-(-len(alike) * length // most_rows), len(alike))):
                    run = functools.partial(chunks.run, ways, (), self._stacks(models, length), quiet)
                    with arithmetic(self.table["y"].dtype):
                        results = jax.tree.map(to_numpy, placing.apart(quiet.devices, run))
                    yield models, results
                    advance(len(models))

    def each(self, statistic: Statistic) -> Any:
        """With a first axis of models."""
        results = None
        for models, part in self.in_parts(statistic):
            if results is None:
                results = jax.tree.map(lambda leaf: np.empty((len(self.starts), *leaf.shape[1:]), leaf.dtype), part)
            for whole, leaf in zip(*map(jax.tree.leaves, (results, part)), strict=True):
                whole[models] = leaf
        return restore_order(results)

    def require_few_numbers(self, statistic: Statistic) -> None:
        """Raise if the results would show the padding, or would not fit in memory."""
        function, length = self._routes(statistic)[-1].function, int(self.lengths.min())

        def shapes(length: int) -> list[Any]:
            one = {name: jax.ShapeDtypeStruct((length, *a.shape[1:]), a.dtype) for name, a in self.table.items()}
            one |= {"size": jax.ShapeDtypeStruct((), np.int32)} if self._is_padded else {}
            with arithmetic(self.table["y"].dtype):
                return jax.tree.leaves(trace(function, (), one).shapes)

        found = shapes(length)
        if (self._is_padded or np.ptp(self.lengths)) and [leaf.shape for leaf in found] != [
            leaf.shape for leaf in shapes(4 * length)
        ]:
            raise ValueError(
                "Groups may differ in size, so `statistic` must give the same few numbers for each, and none for each "
                "case. Take a maximum or a sum, as in `jnp.nanmax(rx.cooks_distance(fit))`, or read `cases`."
            )
        advice = "Return less for each model, such as a maximum instead of every case."
        hardware.require_memory(size_of(found, len(self.starts)), f"The results of {len(self.starts):,} models", advice)

    @functools.cached_property
    def _is_padded(self) -> bool:
        return not np.array_equal(self.lengths, self.sizes)

    def _stacks(self, models: np.ndarray, length: int) -> Arrays:
        stacks: Arrays = {name: Excerpts(array, self.starts[models], length) for name, array in self.table.items()}
        return stacks | {"size": self.sizes[models].astype(np.int32)} if self._is_padded else stacks

    def _routes(self, statistic: Statistic) -> list[Route]:
        """As a screen of designs has them."""
        if "linear" not in self.estimator.offers:
            quick = [(_hasty, None)] * self.estimator.can_hurry
            return routes(statistic, _iterated, *quick, static=(self.estimator,))
        return routes(statistic, _hopeful) if placing.has_kernel() else routes(statistic, _separate, (_ordinary, None))


def own_rows(fitted: Fitted) -> AnyFit:
    """For a user's function, which must not find the next model's data in the padding."""
    fit, extra = fitted
    if "size" not in extra:
        return fit
    inside, fills = jnp.arange(len(fit.y)) < extra["size"], {"X": jnp.nan, "y": jnp.nan, "weights": 0, "offset": 0}
    return fit.replace(**{k: jnp.where(inside, vars(fit)[k].T, v).T for k, v in fills.items() if k in vars(fit)})


def _data(own: Arrays) -> Data:
    mask = jnp.arange(len(own["y"])) < own["size"] if "size" in own else None
    return as_data(own["X"], own["y"], own.get("weights"), mask, None)


def _extra(own: Arrays) -> Arrays:
    return {name: own[name] for name in ("size", "times") if name in own}


def _separate(shared: tuple[()], own: Arrays) -> Fitted:
    return solve(_data(own)), _extra(own)


def _hopeful(shared: tuple[()], own: Arrays) -> Fitted:
    return solve(_data(own), hopeful=True), _extra(own)


def _ordinary(shared: tuple[()], own: Arrays) -> tuple[Fitted, Array]:
    fit, trusted = attempt(_data(own))
    return (fit, _extra(own)), trusted


def _iterated(shared: tuple[()], own: Arrays, estimator: Estimator[Any], hasty: bool = False) -> Fitted:
    return estimator.fit(_data(own), own.get("offset"), hasty=hasty), _extra(own)


def _hasty(shared: tuple[()], own: Arrays, estimator: Estimator[Any]) -> tuple[Fitted, Array]:
    fitted = _iterated(shared, own, estimator, hasty=True)
    return fitted, fitted[0].status & int(Status.NOT_CONVERGED) == 0
