"""Tell the levels of a factor, such as 0, 1, 2 and 3+, from numbers with a stray token among them."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

_MOST_SINGLE_VALUES = 20  # beside an open band. With more, it is a measurement that was cut off, as ages are at "90+"
_FEWEST_ROWS_PER_LEVEL = 2

_NUMBER = r"[$€£¥]?\s*(?P<{}>-?\d[\d,]*(?:\.\d+)?|-?\.\d+)"
_LOW, _HIGH, _UNIT = _NUMBER.format("low"), _NUMBER.format("high"), r"(?:[^\W\d]|[\s%$€£./])*?"
_FORMS = [
    re.compile(form + _UNIT, re.IGNORECASE)
    for form in (
        rf"{_LOW}{_UNIT}(?:[-\u2013\u2014]|\b(?:to|or|and)\b)\s*<?\s*{_HIGH}",
        rf"[(\[]{_LOW}\s*[,;]\s*{_HIGH}[)\]]",
        rf"(?:>=?|=>|[≥≧]|over|above|(?:more|greater|older|longer) than|at least)\s*{_LOW}",
        rf"{_LOW}{_UNIT}(?:\+|plus|(?:or|and|&)[\s_-]*(?:more|over|above|up|older|higher|greater|longer|later))",
        rf"(?:<=?|=<|[≤≦]|under|below|(?:less|fewer|younger|shorter) than|at most|up to)\s*{_HIGH}",
        rf"{_HIGH}{_UNIT}(?:or|and|&)[\s_-]*(?:less|fewer|under|below|younger|lower|shorter|earlier)",
    )
]


class Band(NamedTuple):
    low: float
    high: float

    @property
    def is_closed(self) -> bool:
        return math.isfinite(self.high - self.low)


def _read_band(text: str) -> Band | None:
    if re.search(r"\de-\d", text, re.IGNORECASE):  # the dash of 1e-5
        return None
    for form in _FORMS:
        if match := form.fullmatch(text.strip()):
            ends = {end: float(number.replace(",", "")) for end, number in match.groupdict().items()}
            return Band(ends.get("low", -math.inf), ends.get("high", math.inf))
    return None


def read_bands(texts: Sequence[str]) -> dict[str, Band]:
    """The bands among these texts. The parts of a stage, such as 2a and 2b, count too."""
    parts = {text: match for text in texts if (match := re.fullmatch(r"(\d+)[a-e]", text.strip(), re.IGNORECASE))}
    numbers = [match[1] for match in parts.values()]
    divided = len(set(numbers)) < len(numbers)  # a unit or a footnote's mark would be one letter
    stages = {text: Band(float(match[1]), float(match[1])) for text, match in parts.items() if divided}
    return stages | {text: band for text in texts if (band := _read_band(text))}


def are_levels(bands: Sequence[Band], singles: Sequence[str], rows: int) -> bool:
    """Whether these bands, and the single numbers beside them, are a scale that someone drew up."""
    if not bands:
        return False
    if len(bands) >= len(singles):
        return True
    values = sorted(float(text) for text in singles if re.fullmatch(r"\s*-?\d+(\.\d+)?\s*", text))
    apart = not any(band.low < value < band.high for band in bands for value in values)
    counted = len(values) == len(singles) and values == [values[0] + step for step in range(len(values))]
    repeated = rows >= _FEWEST_ROWS_PER_LEVEL * (len(bands) + len(singles))
    few = len(singles) <= _MOST_SINGLE_VALUES
    if any(band.is_closed for band in bands):
        return (few and (counted or repeated)) or (counted and apart)
    return few and apart and (counted or repeated)
