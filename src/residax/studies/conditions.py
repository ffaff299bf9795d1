"""Get one condition's replicates: from the checkpoints where they have them, and by computing the rest."""

import functools
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from residax.runtime.cache.keys import NoKeyError
from residax.runtime.running import processes
from residax.runtime.running.chunks import Schedule
from residax.runtime.running.streams import Stream
from residax.runtime.tracing.identity import identify
from residax.runtime.tracing.randomness import warn_caller
from residax.studies.checkpoints import Folder, Writer
from residax.studies.files import Piece
from residax.studies.grids import describe
from residax.studies.moments import Leaves
from residax.studies.trials import Setup, Trial

T_co = TypeVar("T_co", covariant=True)


class Keeper(Protocol[T_co]):
    """It takes each measure of a condition's replicates, in order."""

    def add(self, measures: list[np.ndarray]) -> None: ...

    def finish(self) -> T_co: ...


class Plan(NamedTuple):
    """What all conditions share."""

    trial: Trial
    n_replicates: int
    schedule: Schedule
    folder: Folder | None
    advance: Callable[[int], None]  # the progress bar


def _identity(setup: Setup) -> str:
    plain = sorted((name, value) for name, value in setup.condition.items() if type(value) in (bool, int, float, str))
    return identify(setup.traced, *jax.tree.leaves(setup.shared), repr(plain), *setup.measures)[:32]


class Run(Generic[T_co]):
    def __init__(self, setup: Setup, keeper: Keeper[T_co], plan: Plan) -> None:
        self._setup, self._keeper, self._plan = setup, keeper, plan
        self._count, self._compared_nan = 0, np.zeros(len(setup.measures), int)
        processes.require_same_work(plan.schedule.devices, setup.traced, np.zeros(1))
        processes.require_same(plan.schedule.devices, "keys or conditions", setup.shared)
        self._identities: list[str] = []  # its own comes first
        if plan.folder:
            try:
                self._identities = [_identity(setup), *self._earlier_identities(plan.folder)]
            except NoKeyError as error:
                warn_caller(
                    f"This trial's work is not stored. It uses `{error}`, whose working JAX does not show, so a change "
                    "to that could not be noticed. Write the trial with JAX's own functions, or leave `path` out."
                )

    def _earlier_identities(self, folder: Folder) -> Iterator[str]:
        """A list such as [0, 1] holds ints, which become floats when it grows to [0, 0.5, 1]."""
        trial, setup = self._plan.trial, self._setup
        for earlier in () if folder.was_empty else trial.with_ints(setup.condition):
            if folder.has(identity := _identity(earlier)) and trial.takes_them_as_floats(earlier):
                yield identity

    def _stored(self, start: int) -> Iterator[Piece]:
        folder = self._plan.folder
        return folder.pieces(self._identities, start, self._plan.n_replicates) if folder else iter(())

    def begin(self) -> None:
        """Do one chunk, unless some of the work is stored already."""
        if not next(self._stored(0), None):
            self._compute(min(self._stream.stride, self._plan.n_replicates))

    def prepare(self) -> None:
        """Have its program compiled while another condition runs."""
        if not next(self._stored(0), None):
            self._stream.prepare()

    def finish(self) -> tuple[T_co, dict[str, int]]:
        """What the keeper gives, and how often each measure compared a NaN."""
        total, kinds = self._plan.n_replicates, jax.tree.leaves(self._setup.traced.shapes)
        for piece in self._stored(self._count):
            self._compute(piece.start)
            if (first := self._count) < min(piece.stop, total):
                rows = slice(first - piece.start, total - piece.start)
                self._take([leaf[rows].astype(kind.dtype) for leaf, kind in zip(piece.leaves, kinds, strict=True)])
        self._compute(total)
        return self._keeper.finish(), dict(zip(self._setup.measures, self._compared_nan.tolist(), strict=True))

    @functools.cached_property
    def _stream(self) -> Stream:
        return Stream(self._setup.traced, self._setup.shared, self._plan.n_replicates, self._plan.schedule)

    def _take(self, leaves: Leaves) -> None:
        *measures, flags = leaves
        self._count += len(flags)
        self._compared_nan += flags.sum(axis=0)
        self._keeper.add(measures)
        self._plan.advance(len(flags))

    def _compute(self, stop: int) -> None:
        if (start := self._count) >= stop:
            return
        if not (self._plan.folder and self._identities):
            return self._stream.run(start, stop, self._take)
        empty = Piece(describe(self._setup.condition), list(self._setup.measures), start, [])
        writer = Writer(self._plan.folder, self._identities[0], empty)

        def take_and_store(leaves: Leaves) -> None:
            writer.add(leaves)
            self._take(leaves)

        try:
            self._stream.run(start, stop, take_and_store)
        finally:
            writer.flush()
