import re

import polars as pl
import pytest
from helpers import MESSY_ROLES, estimate, messy, panel

import lagcurve as lc
from lagcurve.results.text import cells

POLICIES = {"treated": lc.static(1), "usual": lc.natural()}


@pytest.fixture(scope="module")
def fit():
    return estimate(panel(messy(120, 3), baseline=["w", "l"]), POLICIES)


def page(fit, folder, **options):
    fit.report(folder / "report.html", **options)
    return (folder / "report.html").read_text("utf-8")


def section(html, title):
    return re.search(f"<h2>{title}</h2>(.*?)</section>", html, re.DOTALL)[1]


def test_the_page_is_complete_and_self_contained(fit, tmp_path):
    html = page(fit, tmp_path, level=0.9)
    assert "had nobody dropped out" in html
    assert "No unmeasured confounding" in section(html, "Assumptions")
    assert "varies within a unit" in section(html, "Warnings")
    assert ">120<" in section(html, "Follow-up")
    assert "90% intervals" in section(html, "Curves")
    for title, table in (
        ("Curves", fit.curves(level=0.9)),
        ("Contrasts", fit.contrast("treated", "usual", level=0.9)),
    ):
        assert all(f">{text}<" in section(html, title) for text in cells(table)["conf_low"])
    assert "effective_n" in section(html, "Diagnostics")
    assert re.findall(r'(?:src|href)="([^,"]*)', html) == ["data:image/svg+xml;base64"] * 6
    assert "<script" not in html


def test_a_contrasts_warning_is_on_the_page(tmp_path):
    negative = estimate(panel(messy(60, 2).with_columns(pl.col("y") - 9)), POLICIES)
    with pytest.warns(lc.LagcurveWarning, match="ratio"):
        html = page(negative, tmp_path, reference="treated", scale="ratio")
    assert "needs both estimates above 0" in section(html, "Warnings")


def test_one_policy_without_intervals(tmp_path):
    html = page(estimate(panel(messy(60, 2), **MESSY_ROLES), lc.static(1), method="gcomp"), tmp_path)
    assert "no valid standard error" in html
    assert "Contrasts" not in html
    assert "conf_low" not in html


def test_a_failed_report_leaves_the_old_one(fit, tmp_path):
    (tmp_path / "report.html").write_text("old")
    with pytest.raises(lc.LagcurveError, match="no policy 'absent'"):
        page(fit, tmp_path, reference="absent")
    with pytest.raises(lc.LagcurveError, match="no folder"):
        page(fit, tmp_path / "absent")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_the_summary_names_the_censoring_and_the_share_at_the_floor(tmp_path):
    data = messy(200, 1, complete=True).with_columns(left=0, rare=pl.col("id") < 50)
    data = data.with_columns(a=pl.col("id") % 2 * ~pl.col("rare"))
    fit = estimate(panel(data, baseline="rare", censored="left"), POLICIES, min_probability=0.2)
    for text in (" ".join(str(fit).split()), fit._repr_html_(), page(fit, tmp_path)):
        assert "dropout after a row with 1 in left" in text
        assert re.search(r"weights at the floor: 25.0% under \S*treated\S*, 0% under any other policy", text)
