"""The page is whole, small, and treats users' text as text."""

import re
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from support import regression

import residax as rx

HOSTILE = r"<script>$\bad{$ & {{7*7}}"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.sources, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_is_self_contained_with_findings_first_and_text_as_text(tmp_path):
    X, y = regression(n=200)
    y[5] += 20
    frame = pd.DataFrame(X, [f"{HOSTILE}{i}" for i in range(200)], ["one", "_a", HOSTILE, "b"])
    report, figures = rx.diagnose(frame, pd.Series(y, frame.index, name=HOSTILE)), plt.get_fignums()
    html = report.to_html(tmp_path / "report.html")
    page = Page(html)
    assert (tmp_path / "report.html").read_text(encoding="utf-8") == html
    assert "script" not in page.tags and f"{HOSTILE}5" in page.text and report.findings[0].message in page.text
    assert len(page.sources) == 12 and all(source.startswith("data:image/png;base64,") for source in page.sources)
    assert page.tags.index("ol") < page.tags.index("img") < page.tags.index("table")
    assert page.tags.count("tr") < 50 and len(html) < 1_000_000
    assert plt.get_fignums() == figures


def test_a_model_with_no_residuals_still_has_a_page_and_a_notebook_shows_the_same():
    X, _ = regression()
    report = rx.diagnose(X, X @ np.ones(4)).without([2])
    fragment = report._repr_html_()
    assert "fitted exactly" in fragment and "coef_without" in fragment and "<html" not in fragment
    assert fragment.strip() in report.to_html() and not re.search(r">\s*nan\s*<", fragment)
