import base64
import re
from html import unescape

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


def text_of(html):
    return unescape(re.sub(r"<[^>]+>", " ", html))


def figures(html):
    return [base64.b64decode(each).decode() for each in re.findall(r"base64,([^\"]+)", html)]


def test_the_page_leads_with_the_answer_in_the_readers_terms(tmp_path):
    rows = messy(900, 4, binary=True).with_columns(born=1996 + 3 * pl.col("w"))
    roles = {"outcome_type": "survival", "baseline": ["born", "site"], "covariates": "l"}
    policies = POLICIES | {"rule": lc.policy("CASE WHEN site = 'west' AND \"l[t-1]\" > 0 THEN 1 ELSE a END")}
    eligible = {"new <user>": ~(lc.lag("a", 2) == 1).fill_null(False), "low": "l < 1"}
    fit = estimate(panel(rows, **roles), policies, eligible=eligible, follow_up=2, modifiers="l")
    labels = {"y": "stroke", "a": "statin", "l": "LDL"}
    html = page(fit, tmp_path, title="A & B", labels=labels, period="14d", by={"high": "l > 0"})
    assert "<h1>A &amp; B</h1>" in html and re.findall("<h2>(.*?)</h2>", html)[0] == "The answer"

    answer, last = section(html, "The answer"), fit.contrast("treated", "usual").row(-1, named=True)
    assert "28 days after time zero, the cumulative risk of stroke would be" in answer
    assert (
        f"{100 * last['estimate']:.1f} percentage points (95% interval {100 * last['conf_low']:.1f} to"
        in answer
    )
    assert f">{fit.hazard_ratio('treated', 'usual')['estimate'][0]:.3f} (" in answer
    (figure,) = figures(answer)
    assert all(
        f">{text}<" in figure for text in ("days since time zero", "14", "28", "cumulative risk of stroke")
    )
    assert f">{1000 * 365.2425 / 14 * fit.rates()['estimate'][0]:.0f}<" in section(html, "Rates")
    assert (
        ">LDL[t-1]<" in section(html, "Balance")
        and "chance of statin" in figures(section(html, "Overlap"))[0]
    )
    assert "interaction_p_value" in section(html, "Subgroups")

    assert "policy(CASE WHEN site = 'west' AND \"l[t-1]\" > 0 THEN" in text_of(section(html, "Policies"))
    flow = text_of(section(html, "Flow"))
    assert 'new <user>  ~(lag("a", 2) == 1).fill_null(False)' in flow
    assert all(
        f"{rows:,} rows of {units:,} units" in flow for _, rows, units in fit.flow()[[0, 1, 2, -1]].rows()
    )
    studied = fit.flow()["rows"][0]
    assert (
        f"{studied:,} rows" in section(html, "Data and method")
        and section(html, "Missing values").count(f">{studied}<") == 4
    )
    assert re.search(r">199\d\.\d\d \(", section(html, "Baseline characteristics"))


@pytest.mark.parametrize("timing", ["after", "before"])
def test_standardised_differences_and_counts_of_rows(timing, tmp_path):
    rows = messy(300, 3, complete=True)
    html = page(estimate(panel(rows, outcome_timing=timing, **MESSY_ROLES), POLICIES, follow_up=1), tmp_path)
    untreated, treated = (rows.filter(time=1, a=arm)["l"] for arm in (0, 1))
    expected = (treated.mean() - untreated.mean()) / ((treated.var() + untreated.var()) / 2) ** 0.5
    assert re.search(
        rf">l</td>((?!<tr>).)*>{expected:.2f}</td></tr>", section(html, "Baseline characteristics")
    )
    studied = 900 if timing == "after" else 600
    assert html.count(f"{studied} rows") == 2 and section(html, "Missing values").count(f">{studied}<") == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": {"yy": "outcome"}}, "Did you mean 'y'"),
        ({"labels": {"w": "l"}}, "the same text"),
        ({"labels": ["y"]}, "must be a dict"),
        ({"period": 14}, 'such as "14d"'),
        ({"title": 3}, "must be text"),
        ({"min_count": 1}, "at least 2"),
        ({"min_count": 500}, "fewer units than min_count"),
    ],
)
def test_refusals(fit, options, message, tmp_path):
    with pytest.raises(lc.LagcurveError, match=message):
        page(fit, tmp_path, **options)


def test_real_time_needs_even_times(tmp_path):
    uneven = estimate(panel(messy(60, 3).with_columns(pl.col("time") ** 2)), POLICIES)
    with pytest.raises(lc.LagcurveError, match="evenly spaced"):
        page(uneven, tmp_path, period="1y")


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
