"""Results survive pickling, and what an earlier release stored still opens.

Never regenerate a file in `stored/`. For a new format, run this file as a script, which adds one.
"""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from support import assert_close, savings

import residax as rx
from residax.core import records

STORED = Path(__file__).parent / "stored"


def results():
    X, y = savings()
    fit, frame = rx.fit(X, y), {"y": np.exp(y / 3), "x": X[:, 1], "g": np.where(X[:, 3] > 700, "rich", "poor")}
    nile, chicks = rx.datasets.load("nile"), rx.datasets.load("chicks")
    return {
        "fit": fit,
        "influence": rx.influence(fit),
        "test": rx.reset_test(fit),
        "table": rx.coefficient_table(fit),
        "robust": rx.robust_fit(fit, "huber"),
        "cutoffs": rx.cutoffs(fit, "fox"),
        "bootstrap": rx.bootstrap(jax.random.key(0), fit, lambda fit: fit.coef, n_resamples=20),
        "report": rx.diagnose(X, y + 20 * (np.arange(50) == 3)).without([48]),
        "formula report": rx.diagnose("y ~ x + g", frame, groups=np.arange(50) // 5),
        "focused report": rx.diagnose("y ~ x + g", frame, focus="x"),
        "panel": rx.fit(X[:, 1:], y, absorb={"firm": np.arange(50) // 5, "year": np.arange(50) % 5}),
        "panel report": rx.diagnose("y ~ x | g", frame, groups={"a": np.arange(50) // 5, "b": np.arange(50) % 5}),
        "weighted report": rx.diagnose("y ~ x", frame).refit(weights="empirical"),
        "logistic report": rx.diagnose("g ~ y", frame, family="binomial"),
        "glm": rx.glm(X, np.round(y), "poisson"),
        "firth": rx.glm(X, y > 10, "binomial", penalty="firth"),
        "firth report": rx.diagnose("g ~ x", frame, family="binomial", penalty="firth"),
        "break": rx.break_test(fit),
        "series report": rx.diagnose("flow ~ 1", {k: v[::-1] for k, v in nile.items()}, time="year", covariance="HAC"),
        "groups": rx.fit_by("weight ~ day", chicks, "diet"),
        "windows": rx.fit_rolling("weight ~ lag(weight)", chicks, 10, time="day", by="chick"),
        "finding": rx.Finding("outlier", "A message.", (3,)),
        "status": rx.Status.ALIASED,
    }


@pytest.fixture(scope="module")
def fresh():
    return results()


@pytest.mark.parametrize("source", ["now", *sorted(path.name for path in STORED.glob("*.pickle"))])
def test_results_open_whole(fresh, source):
    stored = pickle.loads(pickle.dumps(fresh) if source == "now" else (STORED / source).read_bytes())
    for name in stored.keys() & {"fit", "influence", "test", "cutoffs", "table", "robust", "glm", "bootstrap", "break"}:
        assert_close(stored[name], fresh[name])
    assert_close(rx.influence(stored["fit"]), fresh["influence"])
    for name in stored.keys() & {"fit", "panel", "glm", "firth"}:
        assert_close(rx.summarize(stored[name]), rx.summarize(fresh[name]))
    assert_close(stored["bootstrap"].interval(0.8, "percentile")[0], np.quantile(fresh["bootstrap"].replicates, 0.1, 0))
    for name in stored.keys() & {"report", "formula report"}:
        assert_close(stored[name].coefficients["stderr"], fresh[name].coefficients["stderr"])
        assert_close(stored[name].remedies[0].apply().fit.coef, fresh[name].remedies[0].apply().fit.coef)
        if (
            source == "now" or int(Path(source).stem.removeprefix("format-")) < 5
        ):  # from then on a report keeps the words that it had
            assert str(stored[name]) == str(fresh[name])
    if panel := stored.get("panel"):
        assert_close(rx.influence(panel), rx.influence(fresh["panel"]))
        assert_close(stored["panel report"].test("x"), fresh["panel report"].test("x"))
    if weighted := stored.get("weighted report"):
        assert_close(*(report.predict({"x": [25, 45]}) for report in (weighted, fresh["weighted report"])))
        assert "g = 'rich'" in str(stored["logistic report"])
    if penalised := stored.get("firth report"):
        assert_close(penalised.fit, fresh["firth report"].fit)
        assert penalised.fit.penalty == stored["firth"].penalty == "firth" and stored["glm"].penalty is None
    if series := stored.get("series report"):
        assert_close(*(report.coefficients["stderr"] for report in (series, fresh["series report"])))
        assert_close(*(report.remedies[0].apply().fit.coef for report in (series, fresh["series report"])))
        for name, key in (("groups", 2), ("windows", (7, 21))):
            assert_close(stored[name].summary, fresh[name].summary)
            assert_close(stored[name].report(key).fit.coef, fresh[name].report(key).fit.coef)
    if focused := stored.get("focused report"):
        assert_close(focused.sensitivity["stderr"], fresh["focused report"].sensitivity["stderr"])
        assert [remedy.clears for remedy in focused.remedies] == [r.clears for r in fresh["focused report"].remedies]
    assert_close(stored["report"].refit("y ~ x1").fit.coef, fresh["report"].refit("y ~ x1").fit.coef)
    assert (stored["finding"], stored["status"]) == (fresh["finding"], fresh["status"])


def test_the_stored_fields_of_every_record_are_those_of_this_format():
    expected = (STORED / f"format-{records.FORMAT}.txt").read_text().splitlines()
    assert set(expected) <= set(layout()), "a stored record changed: raise FORMAT and give it an `_upgrade`"


def test_a_coefficient_table_of_format_1_gains_what_its_fields_decide(fresh):
    table = fresh["table"]
    old = {name: getattr(table, name) for name in ("statistic", "pvalue", "lower", "upper")}
    restored = records.restore("CoefficientTable", 1, old)
    assert restored.df is None
    assert_close(restored.replace(df=table.df), table)


@pytest.mark.parametrize("library", ["numpy", "jax.numpy", "torch"])
def test_a_batch_of_format_7_gains_its_totals(library):
    xp, (X, y) = pytest.importorskip(library), savings()
    fits = rx.fit(xp.asarray(X), xp.asarray(np.stack([y, np.where(y > 15, np.nan, y)])))
    restored = records.restore("Fit", 7, {name: value for name, value in vars(fits).items() if name != "_totals"})
    assert type(restored._totals.press) is type(fits._totals.press)
    assert_close(*(jax.tree.map(np.asarray, fit._totals) for fit in (restored, fits)))


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="Upgrade"):
        records.restore("Fit", records.FORMAT + 1, {})


def test_two_records_cannot_share_a_name():
    with pytest.raises(TypeError, match="already has a record called Influence"):
        type("Influence", (records.Record,), {})
    assert records._CLASSES["Influence"].__module__ == "residax.diagnostics.cases"


def layout():
    return sorted(f"{name}: {' '.join(cls.__dataclass_fields__)}" for name, cls in records._CLASSES.items())


if __name__ == "__main__":
    with (STORED / f"format-{records.FORMAT}.pickle").open("xb") as file:
        pickle.dump(results(), file, protocol=4)
    (STORED / f"format-{records.FORMAT}.txt").write_text("\n".join(layout()) + "\n")
