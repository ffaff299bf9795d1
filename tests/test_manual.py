"""Every docstring example, code block and example script runs."""

import doctest
import importlib
import pkgutil
import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import savings

import residax as rx

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *(pytest.param(page, marks=pytest.mark.slow) for page in sorted(ROOT.glob("docs/*.md")))]
MODULES = [importlib.import_module(info.name) for info in pkgutil.walk_packages(rx.__path__, "residax.")]
DOCTESTS = [test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples]


@pytest.mark.slow
@pytest.mark.parametrize("test", DOCTESTS, ids=lambda test: test.name)
def test_docstring_examples(test):
    test.globs = {"rx": rx, "np": np, "jax": jax, "savings": rx.fit(*savings())}
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test).failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages_run_and_print_what_they_show_and_their_links_lead_somewhere(page, tmp_path, monkeypatch, capsys):
    text, scope = page.read_text(encoding="utf-8"), {}
    monkeypatch.chdir(tmp_path)
    for code, shown in re.findall(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", text, re.DOTALL):
        exec(compile(code, str(page), "exec"), scope)
        assert shown in capsys.readouterr().out
    plt.close("all")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "size", "expected"),
    [
        ("quickstart", 50, r"(?s)log\(brain\).*models a second"),
        ("variance_power", 300, r"Cook-Weisberg +\d\.\d% .* (9\d|100)\.\d%"),
        ("fragile_associations", 100, r"(?s)(holds.*){3}(17 +\S+ +rests on one case.*){3}"),
        ("logistic_screen", 100, r"(?s)(holds.*){3}(rests on case 17.*){3}"),
        ("bootstrap_intervals", 200, r"classical +-0.75 to -0.17"),
    ],
)
def test_examples(script, size, expected, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [script, str(size)])
    runpy.run_path(str(ROOT / "examples" / f"{script}.py"))
    assert re.search(expected, capsys.readouterr().out)


@pytest.mark.slow
def test_the_example_with_two_processes(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    command = [sys.executable, ROOT / "examples" / "many_processes.py", "101"]
    assert "On 2 devices" in subprocess.run(command, check=True, timeout=300, capture_output=True, text=True).stdout


def test_the_api_page_is_up_to_date():
    assert runpy.run_path(str(ROOT / "docs" / "make_api.py"))["page"]() == (ROOT / "docs" / "api.md").read_text("utf-8")
