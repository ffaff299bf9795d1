"""A formula that is written as a change of the model's own, as for R's `update`."""

import re

from residax.formulas.tokens import QUOTED
from residax.frames.problem import Problem

_PIECE = re.compile(rf"{QUOTED}|(?<![\w.)\]`'\"])\.(?![\w.])|[][(){{}}~|]")


def updated(formula: str, old: Problem) -> str | None:
    """With its dots written out. None unless it keeps the response, since 'y ~ .' means all the other columns."""
    sides, depth, end = [[""]], 0, 0  # the text of each side, cut at its dots
    for piece in _PIECE.finditer(formula):
        sides[-1][-1] += formula[end : piece.start()]
        depth, end = depth + (piece[0] in "([{") - (piece[0] in ")]}"), piece.end()
        if piece[0] == ".":
            sides[-1].append("")
        elif not depth and piece[0] == "~|"[len(sides) - 1 : len(sides)]:
            sides.append([""])
        else:
            sides[-1][-1] += piece[0]
    sides[-1][-1] += formula[end:]
    left, *others = sides
    if not others or (len(left) == 1 and left[0].strip()) or "." in old.origin.frame.names:
        return None

    def whole(terms: list[str]) -> str:
        return f"({' + '.join(terms)})" if terms else ""

    response, names, (right, *after_bar) = old.origin.response, old.names, others
    alone = not "".join(left).strip() or re.fullmatch(r"[\w.]+|`[^`]*`|[\w.]+\([^()]*\)", response)
    left_side = (response if alone else f"({response})").join(left if len(left) > 1 else ["", ""]).strip()
    constant = 0 in names.terms or bool(names.absorbed)
    right_side = (whole([term.text for term in names.by_number.values()]) or f"({constant:d})").join(right).strip()
    absorbed = [term.text for term in names.absorbed]
    if len(right) > 1:  # the dot brings all that the model has
        right_side = " + ".join([*["0"] * (not constant), *old.origin.offsets, right_side])
    effects = whole(absorbed).join(after_bar[0]).strip(" +") if after_bar else " + ".join(absorbed * (len(right) > 1))
    return f"{left_side} ~ {right_side}" + (effects and f" | {effects}")
