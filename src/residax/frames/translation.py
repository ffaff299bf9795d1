"""Give a formula's columns stand-in names, so that any name works anywhere in it."""

import builtins
import keyword
import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import Any

from residax.frames.columns import Frame

_STAND_IN = re.compile(r"_rx(\d+)_")
_QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
_TOKENS = (
    r"""Q\(\s*(?P<mark>["'])(?P<q>.*?)(?P=mark)\s*\)|`(?P<ticked>[^`]*)`|"""  # a quoted column
    + _QUOTED  # a string, to be left alone
    + r"|(?<![\w.])(?:(?P<name>{phrases}[^\W\d][\w.]*)|(?P<rest>\.))(?![\w.])"  # a bare name, or "." for all others
)


class Translation:
    """A formula's `text` with stand-ins. `scope` holds the other names that it may use, and "." omits `reserved`."""

    def __init__(self, formula: str, frame: Frame, scope: Mapping[str, Any], reserved: Collection[str]) -> None:
        self.reserved, self.uses_arrays = reserved, False
        self.frame, self.scope, self.used = frame, scope, list[str]()
        self.spelling = {_normal(name): name for name in frame.names}
        phrases = [name for name in self.spelling if re.fullmatch(r"\w[\w.]*( [\w.]+)+", name)]
        tokens = _TOKENS.format(phrases="".join(f"{re.escape(name)}|" for name in sorted(phrases, key=len)[::-1]))
        if not re.fullmatch(r"[^~]+~[^~]+", re.sub(_QUOTED, "x", formula).strip()):
            raise ValueError(f"The formula must have the form 'response ~ predictors'; got {formula!r}.")
        self.text = re.sub(tokens, self._replace, _normal(formula))

    def _stand_in(self, name: str) -> str:
        name = self.spelling.get(name, name)
        self.frame.raw(name)  # raises, with a suggestion, if there is no such column
        if name not in self.used:
            self.used.append(name)
        return f"_rx{self.used.index(name)}_"

    def _replace(self, match: re.Match[str]) -> str:
        before, after = match.string[: match.start()], match.string[match.end() :].lstrip()
        if match["rest"]:
            taken = [*self.reserved, *self.columns_in(re.sub(match.re, self._replace, before.split("~")[0]))]
            return f"({' + '.join(self._stand_in(name) for name in self.frame.names if name not in taken)})"
        if (name := match["name"]) is None:
            quoted = match["ticked"] if match["q"] is None else match["q"]
            return match[0] if quoted is None else self._stand_in(quoted)
        head, dot, attribute = name.partition(".")
        if re.match(r"=(?!=)", after):  # a keyword argument
            return name
        if name in self.spelling and not after.startswith("("):
            return self._stand_in(name)
        if dot and head in self.spelling and after.startswith("("):  # a method of a column
            return f"{self._stand_in(head)}.{attribute}"
        inside_call = _depth(before) > 0 and re.search(r"\w\(|\{", before)
        known = head in self.scope or hasattr(builtins, head) or keyword.iskeyword(head)
        if not after.startswith("(") and not (inside_call and known):
            return self._stand_in(name)
        self.uses_arrays |= hasattr(type(self.scope.get(head)), "shape")
        return name

    def columns_in(self, text: Any) -> dict[str, str]:
        """The columns that a piece of the translated formula uses, and their stand-ins."""
        return {self.used[int(match[1])]: match[0] for match in _STAND_IN.finditer(str(text))}

    def idle_powers(self) -> list[tuple[str, str]]:
        """Each column that is raised to a power outside all brackets, where that is no arithmetic, and the power."""
        powers = re.finditer(rf"{_STAND_IN.pattern}\s*(?:\*\*|\^)\s*(\d+)", self.text)
        return [(self.used[int(match[1])], match[2]) for match in powers if not _depth(self.text[: match.start()])]

    def restore(self, text: Any) -> str:
        return _STAND_IN.sub(lambda match: self.used[int(match[1])], str(text))


def _depth(text: str) -> int:
    """The number of brackets that `text` leaves open."""
    return len(re.findall(r"[({]", text)) - len(re.findall(r"[)}]", text))


def _normal(text: str) -> str:
    """An accent can be stored in two ways that look the same."""
    return unicodedata.normalize("NFC", text)
