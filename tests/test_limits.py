"""What is too large is refused at once, and an SQL rule reads its row and nothing else."""

import polars as pl
import pytest
import xlsxwriter
from helpers import estimate, messy, panel

import lagcurve as lc
from lagcurve.files.formats import text_encodings


def rows(count, **columns):
    return pl.DataFrame({"id": 1, "time": range(count), "a": 0, "y": 1.5} | columns)


def test_times():
    assert panel(rows(1_000)).summary().height == 1_000
    for count in (1_001, 50_000):
        with pytest.raises(lc.LagcurveError, match=r"limit is 1,000.*bin_times"):
            panel(rows(count)).summary()
    with pytest.raises(lc.LagcurveError, match="limit is 1,000"):
        lc.from_wide(rows(1), id="id", columns={"x": ["a"] * 1_001})


def test_design_columns():
    wide = rows(900, **{f"x{index}": 0.5 for index in range(20)})
    with pytest.raises(lc.LagcurveError, match="limit is 10,000"):
        estimate(panel(wide, covariates=wide.columns[4:], lags="all"), lc.natural())


def test_policies():
    with pytest.raises(lc.LagcurveError, match="limit is 1,000"):
        estimate(panel(rows(2)), {str(index): lc.natural() for index in range(1_001)})


def test_a_files_columns_and_lines(tmp_path, monkeypatch):
    (tmp_path / "wide.csv").write_text("id,time,a,y" + ",x" * 50_000)
    with pytest.raises(lc.LagcurveError, match="limit is 50,000"):
        panel(tmp_path / "wide.csv")
    monkeypatch.setattr(text_encodings, "_BLOCK", 1_000)
    monkeypatch.setattr(text_encodings, "LONGEST_LINE", 10_000)
    with pytest.raises(lc.LagcurveError, match="more than 10,000 characters"):
        panel(tmp_path / "wide.csv")


def test_a_far_off_cell(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "id")
        sheet.write("CV600000", "stray")
    with pytest.raises(lc.LagcurveError, match=r"CV600000.*limit"):
        panel(tmp_path / "book.xlsx")


@pytest.mark.parametrize(
    "rule", ["1" + "+1" * 4_000, "(" * 3_000 + "1" + ")" * 3_000, "'" + "x" * 20_000 + "'"], ids=len
)
def test_long_rules(rule):
    with pytest.raises(lc.LagcurveError, match="limit"):
        lc.policy(rule)


def test_the_longest_rule_runs():
    fit = estimate(panel(messy(40, 2)), {"long": lc.policy("a" + "+0" * 500), "natural": lc.natural()})
    assert fit.contrast("long", "natural")["estimate"].abs().max() < 1e-9


@pytest.mark.parametrize(
    "rule",
    [
        "id IN (SELECT id FROM read_csv('{file}'))",
        "(select max(id) from READ_PARQUET ('{file}'))",
        "EXISTS(SELECT 1 FROM '{file}')",
        "id IN (FROM '{file}')",
        "id IN (WITH t AS (SELECT * FROM read_json('{file}')) SELECT id FROM t)",
        "id IN (/* it's a list */ SELECT id FROM read_csv('{file}'))",
        "1; SELECT * FROM read_csv('{file}')",
        "day < NOW()",
        "day < CURRENT_DATE",
    ],
)
def test_sql_beyond_the_row_never_reaches_polars(rule, tmp_path, monkeypatch):
    (tmp_path / "other.csv").write_text("id\n1\n")
    monkeypatch.setattr(pl, "sql_expr", lambda rule: pytest.fail("The rule was parsed."))
    with pytest.raises(lc.LagcurveError, match=r"over the row|only the row"):
        lc.policy(rule.format(file=tmp_path / "other.csv"))


@pytest.mark.parametrize("rule", ["l > AVG(l)", "LAG(a) OVER (ORDER BY time)", "COLUMNS('^l$') > 0"])
def test_sql_across_rows_or_columns(rule):
    with pytest.raises(lc.LagcurveError, match=r"across rows|by pattern"):
        estimate(panel(messy(20, 2)), lc.policy(rule))


def test_keywords_in_quotes_and_names_are_harmless():
    data = messy(40, 2).with_columns(select=pl.col("l"), with_partner=1, day=pl.date(2020, 1, 1))
    rule = """"select" > 0 AND site <> 'it''s -- a table' AND with_partner = 1 AND EXTRACT(year FROM day) = 2020"""
    fit = estimate(panel(data), lc.policy(rule))
    assert (
        fit.diagnostics()["changed"][0]
        == data.filter(time=1).select(((pl.col("l") > 0) != pl.col("a")).mean()).item()
    )
