"""Levels that are probably slips of typing or of export. They change a model, but only the user knows what is meant."""

import collections
import unicodedata
from collections.abc import Iterable
from typing import Any

from residax.frames.columns import GAP_AS_TEXT
from residax.frames.naming import shorten
from residax.frames.problem import Problem
from residax.frames.wording import agree, listing

_MISSING_CODES = GAP_AS_TEXT - {"none", "unknown"} | {"<na>"}  # those two are often real answers


def _folded(text: str) -> str:
    return "".join(unicodedata.normalize("NFKC", text).casefold().split())


def _shown(levels: list[str]) -> str:
    return listing([shorten(repr(str(level)), 40) for level in levels])


def untidy(name: str, levels: Iterable[Any]) -> str:
    """What looks wrong with a factor's different `levels`, or ""."""
    alike = collections.defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            alike[_folded(level)].append(level)
    signs = {"-", "--"} if "+" in alike else set()  # as in a test's result
    missing = [level for text, found in alike.items() if text in _MISSING_CODES - signs for level in found]
    twins, sentences = [found for text, found in alike.items() if len(found) > 1 and text not in _MISSING_CODES], []
    if twins:
        others = f", as do {len(twins) - 1:,} more of its sets of levels" if len(twins) > 1 else ""
        sentences.append(
            f"In {name}, {_shown(twins[0])} differ only in case or spaces{others}, and count as different levels. If "
            "they mean the same, give them one spelling."
        )
    if missing:
        sentences.append(
            f"In {name}, {_shown(missing)} {agree(missing, 'counts as a level', 'count as levels')}. If that stands "
            "for a missing value, replace it by None."
        )
    return " ".join(sentences)


def of_groups(problem: Problem) -> list[str]:
    return list(filter(None, (untidy("`groups`", labels) for _, labels in problem.groupings)))
