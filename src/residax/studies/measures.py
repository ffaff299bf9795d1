"""One method's bias, spread, coverage and power, with their Monte Carlo errors.

The measures are Morris, White and Crowther's (2019). Each is a function of some means, so its error follows from their
covariances by the delta method. The usual error of a spread, sd / sqrt(2 R), holds only for normal estimates.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from residax.studies.moments import Moments

Fields = dict[str, np.ndarray]  # of one method, each with a row for each entry and a column for each replicate

MEASURES = "bias", "empirical_se", "rmse", "efficiency", "model_se", "se_ratio", "coverage", "width", "rejection"


class Figure(NamedTuple):
    """For each entry."""

    value: np.ndarray
    mcse: np.ndarray
    n_valid: np.ndarray


def is_impossible(fields: Fields) -> np.ndarray:
    """Where a number is out of its range. An infinite interval or standard error is not, and NaN is not."""
    get = fields.get
    estimate, truth, lower, upper = get("estimate", 0), get("truth", 0), get("lower", 0), get("upper", 0)
    impossible = np.isinf(estimate) | np.isinf(truth) | (get("stderr", 0) < 0) | (get("df", 1) <= 0)
    impossible |= (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    return np.asarray(impossible | (get("pvalue", 0) < 0) | (get("pvalue", 0) > 1))


class Centre:
    """A value among each entry's errors. Powers of their distances from it do not cancel, however large the bias."""

    def __init__(self, entries: int) -> None:
        self.value = np.full(entries, np.nan)

    def powers(self, fields: Fields, valid: np.ndarray) -> list[np.ndarray]:
        errors = fields["estimate"] - fields["truth"]
        if (first := np.isnan(self.value) & valid.any(axis=1)).any():
            self.value[first] = np.nanmedian(np.where(valid, errors, np.nan)[first], axis=1)
        distances = errors - self.value[:, None]
        return [distances, distances**2]


class Record:
    """What is kept of one method's replicates. `tolerance` is the relative rounding error of its p-values."""

    def __init__(self, names: Collection[str], entries: int, level: float, tolerance: float) -> None:
        self._alpha, self._tolerance = round(1 - level, 15), tolerance
        self._centre, self._has_stderr = Centre(entries), "stderr" in names
        self._errors = Moments(entries, 2 + self._has_stderr) if "estimate" in names else None
        self._means: dict[str, Moments] = {}

    @np.errstate(all="ignore")
    def add(self, fields: Fields, valid: np.ndarray) -> None:
        if self._errors:
            squares = [fields["stderr"] ** 2] if self._has_stderr else []
            self._errors.add([*self._centre.powers(fields, valid), *squares], valid)
        for name, values in self._of_each(fields).items():
            self._means.setdefault(name, Moments(len(valid), 1)).add([values], valid)

    def _of_each(self, fields: Fields) -> Fields:
        """Each replicate's part in the measures that are plain means."""
        found = {}
        if "stderr" in fields:
            estimate, half = fields["estimate"], self._critical(fields.get("df")) * fields["stderr"]
            found = {"coverage": abs(estimate - fields["truth"]) <= half, "width": 2 * half}
            found["rejection"] = abs(estimate) > half
        if "lower" in fields:
            lower, truth, upper = fields["lower"], fields["truth"], fields["upper"]
            found |= {"coverage": (lower <= truth) & (truth <= upper), "width": upper - lower}
        if "pvalue" in fields:  # a resampling test's p-value can be the level itself, and then rejects
            found["rejection"] = fields["pvalue"] <= self._alpha * (1 + self._tolerance)
        return found

    def _critical(self, df: np.ndarray | None) -> np.ndarray:
        normal = -special.ndtri(self._alpha / 2)
        if df is None:
            return np.asarray(normal)
        distinct, places = np.unique(df, return_inverse=True)
        return np.where(np.isinf(distinct), normal, -special.stdtrit(distinct, self._alpha / 2))[places]

    @np.errstate(all="ignore")
    def figures(self) -> dict[str, Figure]:
        found = dict(self._of_errors(self._errors)) if self._errors else {}
        for name, moments in self._means.items():
            mean = moments.means()[0]
            error = moments.error({0: 1}) if name == "width" else _error_of_a_rate(mean, moments.count)
            found[name] = Figure(mean, error, moments.count)
        return found

    def _of_errors(self, moments: Moments) -> Iterator[tuple[str, Figure]]:
        (distance, *others), centre, count = moments.means(), self._centre.value, moments.count
        bias, variance = centre + distance, moments.variance({0: 1})
        square = bias**2 + np.where(count > 1, variance * (count - 1) / count, 0)
        yield "bias", Figure(bias, moments.error({0: 1}), count)
        yield "empirical_se", _root(variance, moments.error({0: -2 * distance, 1: 1}), count)
        yield "rmse", _root(square, moments.error({0: 2 * centre, 1: 1}), count)
        if self._has_stderr:
            claimed = others[1]
            relative = moments.error({0: 2 * distance / variance, 1: -1 / variance, 2: 1 / claimed})
            yield "model_se", _root(claimed, moments.error({2: 1}), count)
            yield "se_ratio", _root(claimed / variance, claimed / variance * relative, count)


class Efficiency:
    """The reference's variance over a method's, on the replicates that both have."""

    def __init__(self, entries: int) -> None:
        self._centres, self._moments = (Centre(entries), Centre(entries)), Moments(entries, 4)

    @np.errstate(all="ignore")
    def add(self, own: Fields, reference: Fields, valid: np.ndarray) -> None:
        self._moments.add([*self._centres[0].powers(own, valid), *self._centres[1].powers(reference, valid)], valid)

    @np.errstate(all="ignore")
    def figure(self) -> Figure:
        moments = self._moments
        (own, _, other, _), below, above = moments.means(), moments.variance({0: 1}), moments.variance({2: 1})
        relative = moments.error({0: 2 * own / below, 1: -1 / below, 2: -2 * other / above, 3: 1 / above})
        return Figure(above / below, above / below * relative, moments.count)


def _root(square: np.ndarray, error: np.ndarray, count: np.ndarray) -> Figure:
    return Figure(np.sqrt(square), np.where(error == 0, 0, error / (2 * np.sqrt(square))), count)


def _error_of_a_rate(rate: np.ndarray, count: np.ndarray) -> np.ndarray:
    """A rate of 0 or 1 is not certain. It gets the error that it would have if one replicate had gone the other way."""
    rate = np.clip(rate, 1 / count, 1 - 1 / count)
    return np.where(count > 1, np.sqrt(rate * (1 - rate) / count), np.nan)
