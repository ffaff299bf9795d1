"""Get one condition's replicates: from the checkpoints where they have them, and by computing the rest."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from residax.runtime.cache.spelling import UnspeltError
from residax.runtime.running import processes
from residax.runtime.running.chunks import Schedule
from residax.runtime.running.streams import Stream
from residax.runtime.tracing.identity import identify
from residax.runtime.tracing.randomness import warn_caller
from residax.studies.checkpoints import Folder, Writer
from residax.studies.files import Piece
from residax.studies.grids import describe
from residax.studies.summaries import Leaves, Tally
from residax.studies.tables import Outcome
from residax.studies.trials import Setup


class Plan(NamedTuple):
    """What all conditions share."""

    n_replicates: int
    summary: bool
    schedule: Schedule
    folder: Folder | None
    advance: Callable[[int], None]  # the progress bar


class Run:
    def __init__(self, condition: dict[str, Any], setup: Setup, plan: Plan) -> None:
        self.condition, self.setup, self._plan = condition, setup, plan
        self.tally = Tally(len(setup.columns), len(setup.measures), keep=not plan.summary)
        devices = plan.schedule.devices
        processes.require_same_work(devices, setup.traced, np.zeros(1))
        processes.require_same(devices, "keys or conditions", setup.shared)
        self._identity = None
        if plan.folder:
            plain = sorted((name, value) for name, value in condition.items() if type(value) in (bool, int, float, str))
            try:
                self._identity = identify(setup.traced, *jax.tree.leaves(setup.shared), repr(plain), *setup.measures)[
                    :32
                ]
            except UnspeltError as error:
                warn_caller(
                    f"This trial's work is not stored. It uses `{error}`, whose working JAX does not show, so a change "
                    "to that could not be noticed. Write the trial with JAX's own functions, or leave `path` out."
                )

    def begin(self) -> None:
        """Do one chunk, unless some of the work is stored already."""
        if self._is_new():
            self._compute(min(self._stream.stride, self._plan.n_replicates))

    def prepare(self) -> None:
        """Have its program compiled while another condition runs."""
        if self._is_new():
            self._stream.prepare()

    def _is_new(self) -> bool:
        folder, total = self._plan.folder, self._plan.n_replicates
        return not (folder and self._identity and next(folder.pieces(self._identity, 0, total), None))

    def finish(self) -> Outcome:
        folder, total = self._plan.folder, self._plan.n_replicates
        for piece in folder.pieces(self._identity, self.tally.count, total) if folder and self._identity else ():
            self._compute(piece.start)
            if (first := self.tally.count) < min(piece.stop, total):
                self._take([leaf[first - piece.start : total - piece.start] for leaf in piece.leaves])
        self._compute(total)
        compared_nan = dict(zip(self.setup.measures, self.tally.compared_nan.tolist(), strict=True))
        summary, infinite = self.tally.summary(), zip(self.setup.columns, self.tally.infinite.tolist(), strict=True)
        return Outcome(self.setup.columns, summary, compared_nan, dict(infinite), self.tally.replicates())

    @functools.cached_property
    def _stream(self) -> Stream:
        return Stream(self.setup.traced, self.setup.shared, self._plan.n_replicates, self._plan.schedule)

    def _take(self, leaves: Leaves) -> None:
        self.tally.add(leaves)
        self._plan.advance(len(leaves[-1]))

    def _compute(self, stop: int) -> None:
        if (start := self.tally.count) >= stop:
            return
        if not (self._plan.folder and self._identity):
            return self._stream.run(start, stop, self._take)
        empty = Piece(describe(self.condition), list(self.setup.measures), start, [])
        writer = Writer(self._plan.folder, self._identity, empty)

        def take_and_store(leaves: Leaves) -> None:
            writer.add(leaves)
            self._take(leaves)

        try:
            self._stream.run(start, stop, take_and_store)
        finally:
            writer.flush()
