"""Numbers and lists, as they read in a sentence."""

from collections.abc import Sequence, Sized
from typing import Any

import numpy as np

from residax.frames.naming import Names


def number(value: Any, digits: int = 3) -> str:
    """`digits` significant figures, but no exponent for the sizes that people write out."""
    if np.isnan(value):
        return "-"
    return f"{value:,.0f}" if 10**digits - 0.5 <= abs(value) < 1e7 else f"{value:.{digits}g}"


def pvalue(value: Any) -> str:
    return "p < 1e-16" if value < 1e-16 else f"p = {value:.2g}"


def percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.095 else f"{number(100 * share, 2)}%"


def counted(count: Any, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listing(items: Sequence[str], total: int | None = None, most: int = 5, joint: str = "and") -> str:
    """'a, b and c', or 'a, b, c, d, e and 7 more'."""
    shown, total = list(items[:most]), total or len(items)
    if total > len(shown):
        shown.append(f"{total - len(shown):,} more")
    return shown[0] if len(shown) == 1 else f"{', '.join(shown[:-1])} {joint} {shown[-1]}"


def case_list(names: Names, rows: Any, noun: str = "Case") -> str:
    """'Case 3', or 'Cases Chile and Peru'."""
    shown = [names.case(row) for row in rows[:12]]
    most = 12 if len(rows) <= 12 and sum(map(len, shown)) <= 40 else 5
    return f"{noun}{agree(rows, '', 's')} {listing(shown, len(rows), most)}"


def agree(items: Sized, one: str, many: str) -> str:
    return one if len(items) == 1 else many
