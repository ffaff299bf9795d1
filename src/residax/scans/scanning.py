"""`scan`: one formula, under each column of a wide table."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from jax.typing import DTypeLike

from residax.engines.mapping import Devices, read_schedule
from residax.formulas.building import callers_names
from residax.frames.columns import library_table
from residax.inference.covariances import kind_of
from residax.runtime.reading.arguments import choose
from residax.runtime.running.workers import progress_bar
from residax.scans import passes
from residax.scans.designs import Design
from residax.scans.doubts import count_rare_events, doubts, of_groups, of_rare_events, of_rounding, of_skewness
from residax.scans.following import for_hits_only, read_level
from residax.scans.permutations import SLAB_ENTRIES, Permutations, read_permutations
from residax.scans.results import COLUMNS, qvalues
from residax.scans.samples import Samples
from residax.scans.scoring import FOLLOW_UP
from residax.scans.stacks import Stack, in_order, is_table

_TESTS = "wald", "likelihood", "moderated", "score"


def scan(
    formula: str,
    data: Any,
    *,
    responses: Any = None,
    candidates: Any = None,
    term: str | None = None,
    test: str = "wald",
    follow_up: float | None = None,
    n_permutations: int | None = None,
    key: Any = None,
    weights: Any = None,
    groups: Any = None,
    covariance: str | None = None,
    time: Any = None,
    unit: Any = None,
    labels: Any = None,
    family: str | None = None,
    link: str | None = None,
    penalty: str | None = None,
    dtype: DTypeLike | None = None,
    chunk_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Any:
    """Test one effect for each column of a wide table, and say whether it survives the loss of any one case.

        scan("~ x + age + site", data, responses=G, term="x")   # each column of G is the response
        scan("y ~ age | site", data, candidates=G)              # each column of G is one more predictor

    The result is a table in the library of `data`, with a row for each column of `G`, in order. Each model uses the
    rows that are complete for it. One that cannot be tested has NaN and a `status`, and does not count in the q-values.

    Attributes:
        coef, stderr: NaN for a term of several columns, and for an estimate that is infinite.
        statistic, pvalue: the t test, or the F test of a term of several columns. A drop in deviance is given as an F,
            or for one column as its signed root.
        qvalue: Benjamini and Hochberg's false discovery rate.
        robust_pvalue: the Wald test with HC3 errors, or with those that `diagnose` takes for `groups`.
        deleted_pvalue, deleted_case: the largest p-value that `test` gives on deleting one case, and that case's label.
            It is 1 if the effect cannot be tested without the case. A GLM refits the four cases that one step finds
            worst, or three if it is moderated. What the columns share stays as it is. With a `covariance` the eight
            worst are refitted. Under clustered errors they are whole groups, and up to 32 groups are all refitted.
        nobs, status: the number of rows in use, and the `Status` flags.
        log_pvalue: the natural logarithm of `pvalue`, which ranks the hits that are too strong for that.
        fwer_pvalue: with `n_permutations`, the share of them in which any column has a statistic as large.

    Args:
        responses, candidates: a table with a row for each sample: a frame, a dict of columns, an array, a SciPy sparse
            matrix, an AnnData, or anything else that has a `shape` and can be sliced. Rows are matched to `data` by
            label if both have labels, and otherwise by position. A warning counts those in only one.
        term: the term or column of the formula to test in each response, if it has more than one. Or a contrast of
            columns, as in `Report.test`: "kind[T.b] - kind[T.c]".
        test: "wald"; "likelihood", the drop in deviance, which still exists under separation; or "moderated", in which
            the responses share what they say of their variances. That is limma's test for least squares. For counts
            of any family it is a quasi-likelihood test, with one theta for all, and always in float64.
            Or "score", Rao's test for the candidates of a GLM, which fits only the model without them. Its statistic is
            signed. A binomial response gets a saddlepoint tail beyond 1.96, and with the logit link Firth's `coef`.
        follow_up: the p-value at or under which a column gets its deletion check, and under the score test also `coef`,
            `stderr` and `robust_pvalue`. The others have NaN there. By default all do, but 0.001 for the score test.
        n_permutations, key: how often to permute the residuals of the model without the term, as Freedman and Lane do,
            and a `jax.random.key`. It is for least squares with independent errors, and for complete columns.
        weights: as in `diagnose`, or a table like `responses` with a weight for each entry.
        covariance: the standard errors of a Wald test: "classical", or a kind of `robust_covariance`. They decide
            `stderr`, `statistic`, the p-values and q-values, and the deletions. "HAC" follows `time`, or else the rows.
        time, unit: as in `diagnose`, for the formula's lags and for HAC errors.
        groups: as in `diagnose`, but without a `covariance` they reach only `robust_pvalue`, and a warning says so.
        labels: the name of a column of row labels, which one of the two tables may have as its index instead. By
            default their indexes, or a column of ids that holds the other table's labels.
        family, link, penalty: as in `diagnose`. The other options are those of `screen`.

    >>> data = rx.datasets.load("savings")
    >>> table = rx.scan("sr ~ pop15", data, candidates={name: data[name] for name in ("dpi", "ddpi")}, labels="country")
    >>> print(table["pvalue"].round(3), table["deleted_pvalue"].round(3), table["deleted_case"])
    [0.142 0.026] [0.251 0.07 ] ['Sweden' 'Japan']
    """
    samples, test = Samples.read(data, labels, "scan"), choose(test, "test", _TESTS)
    if (responses is None) == (candidates is None) or (candidates is not None and term is not None):
        raise TypeError("Pass either `responses` and the `term` to test, or `candidates`, which are tested themselves.")
    shared_y = responses is None
    stack = Stack(candidates, "candidates", labels) if shared_y else Stack(responses, "responses", labels)
    if shared_y and (is_table(weights) or test == "moderated"):
        raise ValueError(
            'A table of `weights` and test="moderated" are for `responses`. Candidates share one response.'
        )
    if covariance not in (None, "classical") and test != "wald":
        raise ValueError(f'test="{test}" takes the errors to be independent. Use test="wald" with a `covariance`.')
    if penalty is not None and test == "moderated":
        raise ValueError('test="moderated" takes no `penalty`. Use test="likelihood" with it.')
    if test == "score" and not (family and shared_y):
        raise ValueError('test="score" is for the `candidates` of a GLM. Pass those, and a `family`.')
    level = read_level(follow_up, FOLLOW_UP if test == "score" else 1)
    model = {"family": family, "groups": groups, "covariance": covariance, "time": time, "unit": unit}
    asked = {name: value is not None for name, value in model.items()} | {'test="moderated"': test == "moderated"}
    asked |= {"covariance": covariance not in (None, "classical"), "a table of `weights`": is_table(weights)}
    draws = read_permutations(n_permutations, key, asked)
    rows = samples.rows_of(stack)
    table, weights = samples.weights_for(weights, stack, rows)
    down_the_rows = kind_of(covariance).takes == "lags" and time is None and unit is None
    order = np.argsort(rows) if down_the_rows else slice(None)
    model |= {"link": link, "penalty": penalty}
    design = Design.read(
        formula, samples, stack, rows[order], callers_names(), response=shared_y, weights=weights, **model
    )
    permutations = draws and Permutations.of(design, term, shared_y, *draws)
    normal, rare = family in (None, "gaussian"), list[int]()
    schedule: dict[str, Any] = {"chunk_size": chunk_size, "devices": devices, "progress": False}
    options = schedule | {"dtype": dtype or "float64"}

    with progress_bar(len(stack.columns) * (1 + (test == "moderated" or bool(permutations))), progress) as advance:

        def slabs(entries: int | None = None) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
            rare.clear()
            for slab, own in stack.slabs_with(table, entries):
                slab = in_order(slab, order)
                rare.extend([count_rare_events(slab, design.in_use)] if normal and not shared_y else [])
                yield slab, None if own is None else in_order(own, order)
                advance(len(slab))

        if test == "score":
            found = passes.of_scores(design, level, slabs, options)
        elif shared_y:
            found = passes.of_candidates(design, test, level, slabs, options)
        elif test == "moderated" and family:
            found = for_hits_only(passes.of_counts(design, term, slabs, schedule), level)
        else:
            found = passes.of_responses(design, term, test, level, slabs, options)
        if permutations:
            permutations.require_complete(found, stack.columns)
            blocks = (slab for slab, _ in slabs(SLAB_ENTRIES))
            found["fwer_pvalue"] = permutations.pvalues(blocks, read_schedule(**schedule))
    stack.warn_of_text()
    if normal and shared_y:
        rare.append(count_rare_events(design.problem.y[None, design.rows], design.in_use))
    names, robust = design.problem.names, bool(design.problem.covariance)
    said = [of_rare_events(sum(rare), "candidates" if shared_y else "responses", robust=robust)]
    said += [of_groups(test)] if groups is not None and not covariance else []
    said += [of_rounding(found)] if names.absorbed or any(term.levels for term in names.described) else []
    if family and test != "moderated":
        said.append(" ".join(doubts(family, test, found, shared_y, robust=robust)))
    said += [of_skewness(str(family), found)] if test == "score" else []
    for doubt in filter(None, said):
        warnings.warn(doubt, stacklevel=2)
    found |= {"qvalue": qvalues(found["pvalue"]), "deleted_case": design.labels(found["deleted_case"])}
    shown = (*COLUMNS, "fwer_pvalue") if permutations else COLUMNS
    return library_table(samples.frame.library, "name", stack.columns, {name: found[name] for name in shown})
