"""Each test's pass over the slabs of a wide table."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from residax.associations.classical import association
from residax.associations.moderation import Prior
from residax.associations.robust import robust_association
from residax.core.generalized import AnyFit
from residax.core.model import Fit
from residax.core.status import Status
from residax.engines.mapping import read_schedule
from residax.engines.routes import Statistic
from residax.engines.screening import screen, screen_candidates
from residax.inference.sandwich import Covariance
from residax.runtime.precision import working_dtype
from residax.runtime.running.programs import Bound, once
from residax.scans import moderating
from residax.scans.designs import Design
from residax.scans.following import DELETIONS, followed_up, for_hits_only
from residax.scans.moderating import Slabs
from residax.scans.results import Columns, joined
from residax.scans.scoring import Scoring
from residax.scans.stacks import on_host

_COUNTS = "poisson", "quasipoisson", "negative_binomial"

Screen = Callable[[Statistic, Any, Any], Any]  # of a slab, with its own weights if it has any


def of_scores(design: Design, level: float, slabs: Slabs, options: dict[str, Any]) -> Columns:
    schedule = read_schedule(options["chunk_size"], options["devices"], False)
    dtype = working_dtype([], options["dtype"], for_jax=False)
    scoring = Scoring.of(design, design.problem.y[design.rows], schedule, dtype)
    return joined(scoring.scan(slab, level) for slab, _ in slabs())


def of_candidates(design: Design, test: str, level: float, slabs: Slabs, options: dict[str, Any]) -> Columns:
    X, y, names = design.X, design.response(design.problem.y[design.rows]), design.problem.names

    def run(statistic: Statistic, slab: Any, _: None) -> Any:
        return screen_candidates(X, y, slab, statistic=statistic, **options | design.options)

    found = _tested(design, run, _tester(design, X.shape[1] + 1, 1, test), level, slabs)
    if names.absorbed and not names.term_names:  # the constant that stood in for the columns needs no mention
        found["status"] &= np.where(np.isnan(found["coef"]), ~0, ~int(Status.ALIASED)).astype(np.int32)
    return found


def of_responses(
    design: Design, term: str | None, test: str, level: float, slabs: Slabs, options: dict[str, Any]
) -> Columns:
    X, k = design.testing(term)

    def run(statistic: Statistic, y: Any, weights: Any) -> Any:
        own = {} if weights is None else {"weights": weights}
        return screen(X, design.response(y), statistic=statistic, **design.options | options | own)

    prior = moderating.prior_of(joined(run(_variance, *slab) for slab in slabs())) if test == "moderated" else None
    prior = prior and jax.tree.map(lambda part: np.asarray(part, options["dtype"]), prior)
    return _tested(design, run, _tester(design, X.shape[1], k, test, prior), level, slabs)


def of_counts(design: Design, term: str | None, slabs: Slabs, schedule: dict[str, Any]) -> Columns:
    if design.problem.family not in _COUNTS or design.problem.link != "log":
        raise ValueError(
            'With a `family`, test="moderated" is for counts with the log link. Use test="likelihood", or for least '
            "squares leave out the family."
        )
    (X, k), options = design.testing(term), design.options
    offset = np.zeros(len(X)) if design.offset is None else design.offset
    shared = {"X": X, "offset": offset, "weights": options["weights"], "mask": options["mask"]}
    return moderating.count_tests(shared | {"groups": design.groups(X.shape[1])}, k, slabs, schedule)


def _tested(design: Design, run: Screen, tester: tuple[Bound, Any], level: float, slabs: Slabs) -> Columns:
    """Where deletions need refits, a first pass goes without them."""
    (function, shared), whole = tester, functools.partial(once, *tester)
    if level == 1 or not (design.problem.family or design.problem.covariance):
        return for_hits_only(joined(run(whole, *slab) for slab in slabs()), level)

    def of_slab(*stacks: Any) -> Columns:
        def deletions(hits: np.ndarray) -> Columns:
            found = joined([run(whole, *(None if stack is None else on_host(stack, hits) for stack in stacks))])
            return {name: found[name] for name in DELETIONS}

        brief = functools.partial(once, Bound(_without_deletions, (function,)), shared)
        return followed_up(joined([run(brief, *stacks)]), level, len(design.rows), deletions)

    return joined(of_slab(*slab) for slab in slabs())


def _tester(design: Design, width: int, k: int, test: str, prior: Prior | None = None) -> tuple[Bound, Any]:
    """A function that tests the last `k` of `width` columns, and its first argument. Its trace is kept."""
    groups, problem = design.groups(width), design.problem
    if problem.covariance:
        return Bound(_under_errors, (k,)), (problem.errors(groups, lambda values: values[design.rows]), groups)
    return Bound(_association, (k, test == "likelihood")), (prior, groups)


def _under_errors(shared: tuple[Covariance, Any], fit: AnyFit, k: int) -> dict[str, Any]:
    return robust_association(fit, k, *shared)


def _association(shared: tuple[Any, Any], fit: AnyFit, k: int, likelihood: bool) -> dict[str, Any]:
    return association(fit, k, likelihood=likelihood, prior=shared[0], groups=shared[1])


def _without_deletions(shared: Any, fit: AnyFit, function: Bound) -> dict[str, Any]:
    """The compiler drops the refits, which nothing reads any more."""
    found: dict[str, Any] = function(shared, fit)
    return found | {name: jnp.full((), blank, found[name].dtype) for name, blank in DELETIONS.items()}


def _variance(fit: Fit) -> dict[str, Any]:
    return {"sigma": fit.sigma, "df": fit.df_resid}
