"""Users' names stay text: never a pattern, markup, mathematics or a path."""

import base64
import re
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest
from helpers import MESSY_ROLES, estimate, messy, numbers, panel

import lagcurve as lc

NAMES = {
    "id": "^.*$",
    "time": "*",
    "w": "row",
    "site": "^s.*$",
    "l": "0",
    "a": "<b>a</b>",
    "y": r"$\nope{$ 成果",
}
POLICIES = ["<script>alert(1)</script>", "../../$x^$", "_hidden"]
ROWS = messy(60, 3)
RENAMED = pl.DataFrame([column.alias(NAMES[column.name]) for column in ROWS])


def oddly_named(data):
    roles = {"id": "id", "time": "time", "treatment": "a", "outcome": "y", "covariates": "l"}
    names = {role: NAMES[name] for role, name in roles.items()}
    return panel(data, baseline=[NAMES["w"], NAMES["site"]], **names)


def policies(time, site):
    rules = [lc.natural(), lc.shift(1, upper=1), lc.policy(f""""{time}" > 1 AND "{site}" = 'north'""")]
    return dict(zip(POLICIES, rules, strict=True))


@pytest.fixture(scope="module")
def fit():
    return estimate(oddly_named(RENAMED), policies(NAMES["time"], NAMES["site"]))


@pytest.mark.parametrize("extension", ["csv", "parquet", "ndjson"])
def test_names_change_no_number(extension, tmp_path):
    getattr(RENAMED, f"write_{extension}")(tmp_path / f"data.{extension}")
    odd = oddly_named(tmp_path / f"data.{extension}")
    ours = estimate(odd, policies(NAMES["time"], NAMES["site"])).curves(by=NAMES["site"])
    plain = estimate(panel(ROWS, **MESSY_ROLES), policies("time", "site")).curves(by="site")
    np.testing.assert_allclose(numbers(ours), numbers(plain), rtol=1e-6)
    assert odd.lagged().collect().columns[:7] == RENAMED.columns


def test_reshaping_takes_names_literally():
    wide = pl.DataFrame({"^.*$": 1, "*": 2, "^a$": 3, "a": 4})
    long = lc.from_wide(wide, id="^.*$", columns={"^t.*$": ["*", "^a$"]})
    assert long.collect().to_dict(as_series=False) == {
        "^.*$": [1, 1],
        "time": [1, 2],
        "a": [4, 4],
        "^t.*$": [2, 3],
    }
    binned = lc.bin_times(wide, id="^.*$", time="*", every=5, keep={"^a$": "max"})
    assert binned.collect().row(0, named=True) == {"^.*$": 1, "*": 0, "^a$": 3, "a": 4}


def test_pages_escape_and_plots_spell_out(fit, tmp_path):
    fit.report(tmp_path / "report.html")
    html = (tmp_path / "report.html").read_text("utf-8")
    for markup in (html, fit._repr_html_()):
        assert "&lt;script&gt;" in markup
        assert "<script" not in markup
        assert "<b>" not in markup
    drawing = re.search(r'<h2>Curves</h2>.*?base64,([^"]+)', html, re.DOTALL)[1]
    curves = ElementTree.fromstring(base64.b64decode(drawing))
    assert {*POLICIES, f"mean of {NAMES['y']}"} <= set(curves.itertext())


def test_names_are_not_paths(fit, tmp_path):
    folder = tmp_path / "one" / "two" / "fit"
    folder.mkdir(parents=True)
    fit.save(folder)
    assert {path.parent for path in tmp_path.rglob("*") if path.is_file()} == {folder}
    assert lc.load(folder).policies == POLICIES


@pytest.mark.parametrize("name", ["^w$", "*", "^.*$"])
def test_a_name_like_a_pattern_may_be_read_by_any_rule(name):
    def answers(column):
        data = pl.DataFrame([*ROWS.drop("w"), (ROWS["w"] > 0).cast(pl.Int8).alias(column)])
        rule = lc.policy(f"""CASE WHEN since("{column}" = 1) = "{column}[t-1]" THEN 1 ELSE a END""")
        eligible = f'"{column}" >= 0'
        fit = estimate(panel(data, baseline=column), {"rule": rule}, eligible=eligible, follow_up=2, folds=2)
        assert len(fit.plot(by=column).axes) >= 2
        terms = fit.regress({"term": f'"{column}" * 2', "time": "time"})
        return np.vstack([numbers(each, "estimate", "std_error") for each in (terms, fit.curves(by=column))])

    np.testing.assert_allclose(answers(name), answers("plain"))


def test_pl_col_of_such_a_name_is_refused_with_the_way_to_write_it(fit):
    with pytest.raises(lc.LagcurveError, match=r"by pattern.*pl.sql_expr"):
        fit.regress([pl.col(NAMES["site"]) == "north"])
