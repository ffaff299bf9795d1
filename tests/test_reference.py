"""Every kernel agrees with the reference, and the reference stands alone."""

import ast
import inspect
import pathlib
import types

import pytest
from kernels import DEGENERATE, KERNELS, NOT_KERNELS, REGULAR, VARIANTS, each, expected, prepared
from support import assert_close

import residax as rx
from residax import reference


def test_the_table_has_every_public_kernel():
    visible = (name for name, value in vars(rx).items() if not isinstance(value, types.ModuleType))
    public = {*getattr(rx, "__all__", ()), *(name for name in visible if name[0] != "_")} - {"TYPE_CHECKING", "Any"}
    assert public - NOT_KERNELS == {kernel.name for kernel in KERNELS}


def test_the_reference_has_the_same_signatures():
    def arguments(function):
        return [(p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()]

    names = {kernel.name for kernel in KERNELS}
    assert set(reference.__all__) == names | {"Fit", "GLMFit", "Cutoffs", "Status"}
    for name in names:
        assert arguments(getattr(reference, name)) == arguments(getattr(rx, name)), name
    assert {flag.name: flag.value for flag in reference.Status} == {flag.name: flag.value for flag in rx.Status}


def test_the_reference_imports_neither_jax_nor_the_kernels():
    for path in pathlib.Path(reference.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for module in [node.module] if isinstance(node, ast.ImportFrom) else [a.name for a in node.names]:
                    assert module.startswith("residax.reference") or not module.startswith(("jax", "residax")), path


def agree(kernel, model, atol):
    actual, wanted = kernel(prepared(model)), expected(kernel, model)
    skip = ()
    if kernel.name == "durbin_watson":  # its p-value is an approximation, within 0.01 for each tail
        assert_close(actual.pvalue, wanted.pvalue, rtol=0, atol=0.01, label=model)
        skip = "pvalue", "log_pvalue"
    if kernel.name == "break_test":  # both solve a differential equation on a grid, to three digits
        assert_close(actual.log_pvalue, wanted.log_pvalue, rtol=0, atol=1e-3, label=model)
        skip = "pvalue", "log_pvalue"
    assert_close(actual, wanted, atol=atol, skip=skip, label=model)


@each(KERNELS + VARIANTS)
@pytest.mark.filterwarnings("error", "ignore:`compare` gives NaN")
def test_kernel_equals_reference(kernel):
    for model in REGULAR:
        agree(kernel, model, atol=1e-13)
    for model in DEGENERATE:
        agree(kernel, model, atol=1e-11)
