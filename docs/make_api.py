"""Write api.md from the docstrings: python docs/make_api.py"""

import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import residax as rx
from residax import plots
from residax.core.records import Record

INTRODUCTION = """# API

Made from the docstrings by `python docs/make_api.py`. `n` counts the cases, `p` the columns and `B` the models. Shapes
are for one model, and any axes before them are batch axes. In the examples, `savings` is the fit of
`sr ~ pop15 + pop75 + dpi + ddpi`. Results are immutable pytrees with named fields and a `replace` method. Only the
names on this page are public. A function that takes a `fit` also takes a `Report`, though a type checker may need
`report.fit`.
"""
TOPICS = {
    "The fit": "least_squares model status explanation coefficients goodness summary configuration",
    "Single cases": "diagnostics.cases cutoffs",
    "Curvature, heteroscedasticity and other assumptions": "curvature anova variance normality serial stability",
    "Multicollinearity, groups of cases and plot numbers": "collinearity joint partial smoothing",
    "Robust fits, robust standard errors and prediction": "robust distances covariances groups prediction",
    "Hypotheses": "restrictions wild confounding",
    "Generalized linear models": "generalized",
    "Remedies": "transforms shrinkage",
    "Long tables": "grouped.fitting grouped.fits",
    "Wide tables": "scanning pairs scans.cases",
    "Simulation studies": "studies.comparing studies.running",
    "Many models": "mapping screening subsets simulation bootstrapping calibration envelopes",
    "One model, for a person": "diagnosing report findings",
}
SHARED_RULES = "diagnostics.cases", "screening"  # the modules whose docstring has rules for all their functions


def markdown(item: Any) -> str:
    """A docstring, with its sections as lists and its examples as code."""
    paragraphs = []
    for paragraph in inspect.cleandoc(item.__doc__ or "").split("\n\n"):
        if paragraph.startswith(">>>"):
            paragraph = f"```pycon\n{paragraph}\n```"
        elif paragraph.startswith(("Args:", "Attributes:")):
            paragraph = re.sub(r"(?m)^(\w[\w, ]*):", r"- `\1`:", textwrap.dedent(paragraph.partition("\n")[2]))
        paragraphs.append(paragraph)
    return "\n\n".join(paragraphs)


def signature(function: Any) -> str:
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    text = str(inspect.Signature([p for p in parameters if p.name != "self"]))
    return re.sub(r"<function (\w+) at \w+>", r"\1", text).replace(repr(2 / 3), "2/3")


def members(cls: type) -> list[str]:
    lines = []
    for name, member in vars(cls).items():
        if not name.startswith("_") and (inspect.isfunction(member) or hasattr(member, "func")):
            lines.append(f"`.{name}{signature(member) if inspect.isfunction(member) else ''}`: {markdown(member)}")
    return lines


def entry(name: str, item: Any, described: set[type]) -> str:
    if inspect.isclass(item):
        flags = [", ".join(f"`{flag.name}`" for flag in item)] if item is rx.Status else []
        return "\n\n".join([f"### `{name}`", markdown(item), *flags, *members(item)])
    parts, result = [f"### `{name}{signature(item)}`", markdown(item)], inspect.signature(item).return_annotation
    if inspect.isclass(result) and issubclass(result, Record) and result.__name__ not in rx.__all__:
        parts.append("Fields: " + ", ".join(f"`{field}`" for field in result.__dataclass_fields__) + ".")
        parts += [] if result in described else [markdown(result), *members(result)]
        described.add(result)
    return "\n\n".join(parts)


def page() -> str:
    items = {name: item for name in rx.__all__ if not inspect.ismodule(item := getattr(rx, name))}
    parts, described = [INTRODUCTION.strip()], set[type]()
    for title, files in TOPICS.items():
        parts.append(f"## {title}")
        for file in files.split():
            names = [name for name, item in items.items() if item.__module__.endswith(f".{file}")]
            if file in SHARED_RULES:
                parts.append(markdown(inspect.getmodule(items[names[0]])))
            parts += [entry(name, items.pop(name), described) for name in names]
    assert not items, f"no topic for {list(items)}"
    parts += ["## `rx.random`", markdown(rx.random)]
    parts += [entry(name, getattr(rx.random, name), described) for name in rx.random.__all__]
    parts += [
        "## `rx.plots`",
        markdown(plots),
        *(entry(name, getattr(plots, name), described) for name in plots.__all__),
    ]
    parts += ["## `rx.typing`", markdown(rx.typing), ", ".join(f"`{name}`" for name in rx.typing.__all__)]
    parts += ["## `rx.reference`", markdown(rx.reference), "## `rx.datasets`", markdown(rx.datasets)]
    return "\n\n".join([*parts, entry("load", rx.datasets.load, described)]) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
