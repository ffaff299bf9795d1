"""`scan_cases`: which sample is bad across all the responses."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from residax.core.model import Fit
from residax.diagnostics.cases import leverage, standardized_residuals
from residax.engines.mapping import Devices
from residax.engines.screening import screen
from residax.formulas.building import callers_names
from residax.frames.columns import library_table
from residax.models.least_squares import fit
from residax.runtime.arrays import to_numpy
from residax.runtime.running.workers import progress_bar
from residax.scans.designs import Design
from residax.scans.samples import Samples
from residax.scans.stacks import Stack, Weights

_OUTLYING = 0.01  # the level of one residual's test
_LEVEL = 0.01  # of the test of the spreads, over all the samples
_WIDER = 1.5  # times the typical variance. Below it, leaving a sample out costs more precision than it gains
_ENOUGH_TO_COMPARE = 12  # samples. With fewer, a bad one spoils the residuals of too many others
_ENTRIES_AT_ONCE = 2**22


def scan_cases(
    formula: str,
    data: Any,
    *,
    responses: Any,
    weights: Any = None,
    time: Any = None,
    unit: Any = None,
    labels: Any = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Any:
    """Fit each column of `responses` by least squares, and say how each sample fares in all of them together.

    The arguments are those of `scan`. For counts, pass their logarithms. The result has a row for each row of `data`,
    with NaN for one that is not in use. `plots.screen` draws it.

    Attributes:
        leverage: in the formula's design.
        spread: the root mean square of the sample's standardized residuals. It is about 1 for a good sample.
        outlier_share: the share of the responses in which its studentized residual has p < 0.01.
        flagged: its squared spread is over 1.5 times the median one, and beyond chance. With 12 samples or more, it
            must also stand out from the differences between the others. Lesser suspects are judged again without the
            worst.

    >>> values = np.random.default_rng(0).normal(size=(8, 1000)) * np.array([[1, 1, 3, 1, 1, 1, 1, 1]]).T
    >>> np.flatnonzero(rx.scan_cases("~ dose", {"dose": [0, 1] * 4}, responses=values)["flagged"])
    array([2])
    """
    samples, stack = Samples.read(data, labels, "scan_cases"), Stack(responses, "responses", labels)
    rows = samples.rows_of(stack)
    table, weights = samples.weights_for(weights, stack, rows)
    design = Design.read(formula, samples, stack, rows, callers_names(), weights=weights, time=time, unit=unit)

    def summarised(mask: np.ndarray) -> np.ndarray:
        return _summaries(design, stack, table, design.options | {"mask": mask, "devices": devices}, progress)

    counts, variances, shares = summarised(design.rows >= 0)
    flagged, suspects, sizes = np.zeros(len(counts), bool), _stand_out(variances, counts), variances
    stack.warn_of_text()
    while suspects.any():  # a bad sample also spoils the residuals of those beside it, but far less
        flagged |= suspects & (2 * sizes >= sizes[suspects].max())
        if (suspects := suspects & ~flagged).any():
            counts, sizes, _ = summarised((design.rows >= 0) & ~flagged)
            suspects = _stand_out(sizes, counts)
    h = leverage(fit(design.X, np.zeros(len(counts)), **design.options))
    found = {"leverage": h, "spread": np.sqrt(variances), "outlier_share": shares, "flagged": flagged}
    columns = {name: np.full(samples.length, False if name == "flagged" else np.nan) for name in found}
    for name, values in found.items():
        columns[name][design.rows[design.rows >= 0]] = values[design.rows >= 0]
    return library_table(samples.frame.library, "case", design.problem.names.cases, columns)


def _summaries(
    design: Design, stack: Stack, weights: Weights | None, options: dict[str, Any], progress: bool | None
) -> np.ndarray:
    """For each sample: the responses in which it has a residual, their mean square, and the share that are outlying."""
    # A standardized residual's square over its df has a beta distribution.
    X, df = design.X, np.arange(2, len(design.rows) + 1)
    limits = np.append([np.inf] * 2, df * special.betaincinv(0.5, (df - 1) / 2, 1 - _OUTLYING))
    totals, options = np.zeros((3, len(X))), options | {"statistic": _residuals, "dtype": "float64", "progress": False}
    with progress_bar(len(stack.columns), progress) as advance:
        for y, own in stack.slabs_with(weights, _ENTRIES_AT_ONCE):
            found = screen(X, design.response(y), **options | ({} if own is None else {"weights": own}))
            squares, dfs = map(to_numpy, found)
            known = squares >= 0
            totals += known.sum(axis=0), squares.sum(axis=0, where=known), np.sum(squares > limits[dfs, None], axis=0)
            advance(len(y))
    return np.vstack([totals[0], totals[1:] / np.where(totals[0] > 0, totals[0], np.nan)])


def _residuals(fit: Fit) -> tuple[Array, Array]:
    return jnp.square(standardized_residuals(fit)), fit.df_resid


def _stand_out(variances: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Responses that move together make the samples differ by more than chance, which only the samples can show."""
    if not (known := variances > 0).any():
        return known
    ratios, level = variances / np.median(variances[known]), _LEVEL / known.sum()
    flagged = (ratios > _WIDER) & (special.chdtrc(counts.clip(1), counts * ratios) < level)
    if known.sum() >= _ENOUGH_TO_COMPARE:
        scatter = np.median(np.abs(np.log(ratios[known]))) / special.ndtri(0.75)
        flagged &= ratios > np.exp(-special.ndtri(level) * scatter)
    return np.asarray(flagged)
