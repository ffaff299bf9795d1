"""Each folder keeps to its job."""

import ast
import graphlib
from pathlib import Path

import residax as rx

SOURCE = Path(rx.__file__).parent
LAYERS = [
    "numerics",
    "sampling",
    "core",
    "runtime",
    "models",
    "inference",
    "diagnostics",
    "associations",
    "engines",
    "frames",
    "formulas",
    "scans",
    "studies",
    "advice",
    "plots",
    "report",
    "grouped",
]
MODULES = {
    ".".join(path.relative_to(SOURCE).with_suffix("").parts): list(ast.walk(ast.parse(path.read_text("utf-8"))))
    for path in SOURCE.glob("*/**/*.py")
}


def imports(module):
    """The modules of ours that `module` imports, also inside a function or for type checking."""
    nodes = MODULES[module]
    names = [f"{n.module}.{alias.name}" for n in nodes if isinstance(n, ast.ImportFrom) for alias in n.names]
    names += [alias.name for n in nodes if isinstance(n, ast.Import) for alias in n.names]
    ours = [name.removeprefix("residax.") for name in names if name.startswith("residax.")]
    return {name if name in MODULES else name.rpartition(".")[0] or name for name in ours}


def folder(module):
    return module.partition(".")[0]


def test_imports_point_one_way():
    for module in MODULES:
        allowed = LAYERS[: LAYERS.index(folder(module)) + 1] if folder(module) in LAYERS else [folder(module)]
        assert set(map(folder, imports(module))) <= set(allowed), module


def test_reading_arguments_and_running_programs_know_nothing_of_each_other():
    def used_by(*parts):
        modules = [module for module in MODULES if module.startswith(tuple(f"runtime.{part}." for part in parts))]
        return {name.split(".")[1] for module in modules for name in imports(module) if folder(name) == "runtime"}

    assert used_by("reading") & {"reading", "running", "tracing", "cache"} == {"reading"}
    assert used_by("running", "tracing", "cache") & {"reading", "running"} == {"running"}


def test_what_the_questions_share_asks_none_of_them():
    used = {name for module in MODULES if module.startswith("advice.shared.") for name in imports(module)}
    assert {name for name in used if folder(name) == "advice" and ".shared" not in name} == {"advice.findings"}


def test_no_modules_depend_on_each_other():
    order = list(graphlib.TopologicalSorter({module: imports(module) for module in MODULES}).static_order())
    assert order.index("report.page") < order.index("report.report")


def test_only_the_mathematics_reads_a_fits_private_fields():
    private = {name for name in rx.Fit.__annotations__ | rx.GLMFit.__annotations__ if name.startswith("_")}
    readers = {
        folder(module)
        for module, nodes in MODULES.items()
        if any(isinstance(node, ast.Attribute) and node.attr in private for node in nodes)
    }
    assert "diagnostics" in readers
    assert readers <= {"core", "models", "inference", "diagnostics", "associations", "engines"}
