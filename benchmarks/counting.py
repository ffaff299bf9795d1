"""What a compiled program asks of a card, read from XLA's text of it.

An ordinary model takes the cheaper side of each branch. A loop of unknown length is charged one round, so with one
the counts are lower bounds. An update in place is charged its whole array.
"""

import math
import re
from typing import NamedTuple

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}
_PARTIAL_READS = {"slice", "dynamic-slice", "gather"}
_ARRAY = re.compile(r"\b(pred|[a-z]+\d+)\[([\d,]*)\]")
_STEP = re.compile(
    r"\s+(?:ROOT )?%(?P<name>\S+) = (?P<types>.+?) (?P<kind>[a-z][a-z-]*)\((?P<operands>.*?)\)(?P<rest>.*)"
)
_NAME = re.compile(r"%([^\s,(){}]+)")


class Counts(NamedTuple):
    traffic: float = 0  # bytes that kernels read and write
    kernels: float = 0
    waits: float = 0  # times that the host must hear from the card
    open_loops: float = 0

    def plus(self, other: "Counts", times: int = 1) -> "Counts":
        return Counts(*(a + times * b for a, b in zip(self, other, strict=True)))


class _Step(NamedTuple):
    size: int  # of its results
    kind: str
    operands: list[str]
    rest: str


def _bytes(types: str) -> int:
    widths = (
        (1 if kind == "pred" else int(re.sub(r"\D", "", kind)) // 8, axes) for kind, axes in _ARRAY.findall(types)
    )
    return sum(width * math.prod(map(int, re.findall(r"\d+", axes))) for width, axes in widths)


class Program:
    def __init__(self, text: str) -> None:
        self._blocks: dict[str, dict[str, _Step]] = {}
        for line in text.splitlines():
            if line.startswith(("%", "ENTRY")):
                steps = self._blocks["ENTRY" if line.startswith("ENTRY") else _NAME.findall(line)[0]] = {}
            elif self._blocks and (found := _STEP.match(line)):
                kind, types = found["kind"], found["types"]
                size = _bytes(
                    re.sub(r"s8\[\d+\]\{0\}\)$", "", types) if kind == "custom-call" else types
                )  # not scratch
                steps[found["name"]] = _Step(size, kind, _NAME.findall(found["operands"]), found["rest"])

    def counts(self, block: str = "ENTRY") -> Counts:
        steps, total = self._blocks[block], Counts()
        for step in (step for step in steps.values() if step.kind not in _FREE):
            inner = [name for name in _NAME.findall(step.rest) if name in self._blocks]
            if step.kind == "while":
                rounds = re.search(r'known_trip_count":\{"n":"(\d+)', step.rest)
                for name in inner:
                    total = total.plus(self.counts(name), int(rounds[1]) if rounds else 1)
                total = total if rounds else total.plus(Counts(waits=2, open_loops=1))
            elif step.kind in ("conditional", "call"):
                total = total.plus(min(map(self.counts, inner))).plus(Counts(waits=step.kind == "conditional"))
            elif step.kind == "fusion":
                total = total.plus(Counts(self._read_by(inner[0]) + step.size, 1))
            else:
                total = total.plus(Counts(sum(steps[name].size for name in set(step.operands)) + step.size, 1))
        return total

    def _read_by(self, fusion: str) -> int:
        """An operand that is only sliced is read only in part."""
        steps = self._blocks[fusion]

        def read_of(source: str) -> float:
            users = [(name, step) for name, step in steps.items() if source in step.operands]
            whole = steps[source].size
            parts = (
                s.size if s.kind in _PARTIAL_READS else read_of(n) if s.kind == "bitcast" else whole for n, s in users
            )
            return min(sum(parts) or whole, whole)

        return int(sum(read_of(name) for name, step in steps.items() if step.kind == "parameter"))
