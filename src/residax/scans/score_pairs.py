"""The search of `scan_pairs` under a GLM, in one block of each table.

Matrix products give every score statistic. Only a pair whose tail must be looked at, or whose candidate is incomplete,
goes on to a test of its own.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from residax.associations.scores import NORMAL_UP_TO, Products
from residax.runtime.arrays import finished
from residax.runtime.precision import FLOAT64
from residax.runtime.running.chunks import Route, Schedule
from residax.runtime.running.programs import once
from residax.scans.designs import Design
from residax.scans.doubts import doubts, of_skewness, of_unfitted
from residax.scans.following import followed_up, in_batches
from residax.scans.results import Columns, joined
from residax.scans.scoring import Own, Scoring
from residax.scans.stacks import on_host

_CHUNK = 128  # candidates on a CPU
_ROUNDING = 1e-6


class ScoreSearch(NamedTuple):
    design: Design
    level: float
    schedule: Schedule
    nulls: list[Columns]  # a few numbers of each response's fit

    @staticmethod
    def of(design: Design, level: float, schedule: Schedule) -> "ScoreSearch":
        return ScoreSearch(design, level, schedule, [])

    @property
    def vectors(self) -> int:
        """That it keeps of each response."""
        return int(self.design.problem.X.shape[1]) + 4

    def doubts(self, pairs: Columns) -> Iterator[str]:
        family, nulls = str(self.design.problem.family), joined(self.nulls)
        yield from (of_unfitted(nulls), *doubts(family, "score", nulls, True, robust=False), of_skewness(family, pairs))

    def responses(self, Y: np.ndarray) -> Scoring:
        null = (scoring := Scoring.of(self.design, Y, self.schedule, FLOAT64)).shared.null
        numbers: dict[str, Any] = {"df": null.df, "pearson": np.sum(null.residuals**2, axis=1), "status": null.status}
        numbers["fitted"] = null.roots.any(axis=1)
        self.nulls.append(numbers)
        return scoring

    def passing(self, scoring: Scoring, Z: Any) -> tuple[list[Columns], int]:
        """The pairs that pass, and the number that can be tested."""
        null, Z = scoring.shared.null, np.require(Z, requirements="C") if isinstance(Z, np.ndarray) else Z
        testable = null.roots.any(axis=1) & (scoring.estimator.family.knows_dispersion | (null.df > 1))
        shared = scoring.shared.products, self.design.in_use, testable, _least_effects(scoring, self.level)
        schedule = self.schedule._replace(chunk_size=_CHUNK if self.schedule.on_cpu else None)
        route = Route(functools.partial(once, _need_a_look))
        flags = finished(scoring._replace(schedule=schedule).run([route], shared, {"candidate": Z}))

        (j, i), parts, tests = np.nonzero(flags), [], int(np.count_nonzero(~flags & testable))

        def pairs(places: np.ndarray | slice) -> Own:
            return {"response": i[places].astype(np.int32), "candidate": on_host(Z, j[places])}

        for batch in in_batches(len(j), Z.shape[1] * Z.itemsize // 8 + 1):  # more of them, if they are narrow
            found = scoring.tests(pairs(batch)) | {"place": np.arange(batch.start, min(batch.stop, len(j)))}
            tests += int(np.count_nonzero(~np.isnan(found["pvalue"])))
            parts.append({name: values[found["pvalue"] <= self.level] for name, values in found.items()})
        if not parts:
            return [], tests
        hits = joined(parts)
        places, status = hits.pop("place"), hits["status"]
        hits = followed_up(hits, self.level, Z.shape[1], lambda at: scoring.follow_up(pairs(places[at]), status[at]))
        return [hits | {"response": i[places], "candidate": j[places]}], tests


def _least_effects(scoring: Scoring, level: float) -> np.ndarray:
    """For each response. A saddlepoint tail can be far smaller than the normal one, so each of those is computed."""
    family, null = scoring.estimator.family, scoring.shared.null
    if family.knows_dispersion:
        least = min(-special.ndtri(level / 2), NORMAL_UP_TO if family.name == "binomial" else np.inf)
        return np.full(len(null.df), least * (1 - _ROUNDING))
    share = special.betainccinv(0.5, (null.df - 1).clip(1) / 2, level)
    return np.asarray(np.sqrt(share * np.sum(null.residuals**2, axis=1)) * (1 - _ROUNDING))


def _need_a_look(shared: tuple[Products, Array, Array, Array], own: dict[str, Array]) -> Array:
    products, rows, testable, least = shared
    column = jnp.where(rows, own["candidate"].astype(least.dtype), 0)
    effects, sound = jax.vmap(Products.effect, (0, None))(products, column)
    return (testable & (~sound | (jnp.abs(effects) >= least))) | jnp.isnan(column).any()
