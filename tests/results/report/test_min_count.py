"""Read a report as an output checker would: its text, its tables, and the numbers behind its figures."""

import base64
import re
import warnings
from dataclasses import dataclass
from html import unescape

import numpy as np
import polars as pl
import pytest
from helpers import estimate, panel
from matplotlib.figure import Figure

import lagcurve as lc
from lagcurve.results.report.small_counts import SmallCounts

LEAST, UNITS = 8, 603
COUNTED = re.compile(
    r"time_zeros|at_risk|measured|lost|.*events|competing|following|comparators|count|missing|rows|units|effective_n"
)
POLICIES = {"natural": lc.natural(), "treated": lc.static(1).during(1, 1)}


def cohort():
    """Everything here is rare: a site, a condition, a gap, dropout, and the events of the second and fourth periods."""
    rng, unit = np.random.default_rng(0), np.arange(UNITS)
    ends = rng.permutation(np.repeat([1, 2, 3, 4, 5, 9], [61, 3, 57, 1, 64, 417]))
    people = pl.DataFrame(
        {
            "id": [f"nhs-{each:04}" for each in unit],
            "site": np.where(unit < 3, "Stronsay", np.where(unit % 2, "north", "south")),
            "rare": (unit % 301 == 7) * 1,
            "age": np.where(unit % 200 == 9, np.nan, rng.normal(60, 9, UNITS)),
            "end": ends,
            "last": np.where((ends == 9) & (unit % 150 == 0), 4, np.minimum(ends, 5)),
        }
    )
    rows = people.with_columns(time=pl.int_ranges(1, pl.col("last") + 1)).explode("time")
    rows = rows.with_columns(l=rng.standard_normal(rows.height), y=pl.col("time") == pl.col("end"))
    rows = rows.with_columns(a=(pl.col("l") + 2 * rng.standard_normal(rows.height) > 0).cast(pl.Int8))
    # A baseline column that varies draws a warning, which quotes a unit.
    return rows.with_columns(pl.col("age") + ((pl.col("id") == "nhs-0101") & (pl.col("time") == 2)))


@dataclass
class Page:
    html: str
    figures: list

    @property
    def text(self):
        drawn = (base64.b64decode(each).decode() for each in re.findall(r'base64,([^"]+)', self.html))
        return unescape(
            re.sub(
                r"<[^>]+>",
                "\n",
                re.sub(r'base64,[^"]+|<style>.*?</style>', "", self.html, flags=re.S) + "".join(drawn),
            )
        )

    def tables(self):
        for table in re.findall(r"<table><thead>(.*?)</table>", self.html, re.DOTALL):
            head, *rows = (
                [unescape(cell) for cell in re.findall(r">([^<]*)</t[hd]>", row)]
                for row in table.split("</tr>")[:-1]
            )
            yield dict(zip(head, zip(*rows, strict=True), strict=True))

    def counts(self):
        """Every count that is printed or drawn, and those that a share implies."""
        found = re.findall(
            r"([\d,]+) (?:rows?|units?|time zeros)\b(?<!Table of \d\d rows)|n = ([\d,]+)|^([\d,]+) \(\S+%\)",
            self.text,
            re.M,
        )
        counts = [float("".join(each).replace(",", "")) for each in found]
        for table in self.tables():
            for name, cells in table.items():
                numbers = np.array(
                    [np.nan if each[:1] in "<–" else float(each.replace(",", "")) for each in cells]
                    if COUNTED.fullmatch(name)
                    else []
                )
                counts += numbers.tolist()
                if name == "at_risk" and "changed" in table:
                    implied = numbers * np.array(table["changed"], float)
                    counts += np.where(
                        np.abs(implied - implied.round(-1)) < 0.001 * numbers, implied.round(-1), implied
                    ).tolist()
        for axes in (axes for figure in self.figures for axes in figure.axes):
            if re.search("following|events|lost|sample size", axes.get_title()):
                counts += [value for line in axes.lines for value in line.get_ydata()]
            if axes.get_title(loc="left").startswith("Number at risk"):
                counts += [
                    float(each.get_text().replace(",", ""))
                    for each in axes.texts
                    if each.get_text()[0] != "<"
                ]
        return np.array([count for count in counts if count > 0])

    def steps(self):
        """The events between the times that the natural course's curve is drawn at."""
        (drawn,) = (line.get_ydata() for line in self.figures[0].axes[0].lines if line.get_marker() == "o")
        return np.diff(drawn, prepend=0) * UNITS


@pytest.fixture
def read(tmp_path, monkeypatch):
    figures, save = [], Figure.savefig

    def keeping(figure, *arguments, **options):
        figures.append(figure)
        save(figure, *arguments, **options)

    def report(fit, **options):
        figures.clear()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lc.LagcurveWarning)
            fit.report(tmp_path / "report.html", **options)
        return Page((tmp_path / "report.html").read_text("utf-8"), list(figures))

    monkeypatch.setattr(Figure, "savefig", keeping)
    return report


def fitted(**options):
    data = panel(cohort(), outcome_type="survival", baseline=["site", "rare", "age"], covariates="l")
    return estimate(data, POLICIES, **options)


def smallest_gap(counts):
    return np.diff(np.unique(np.append(counts, 0))).min()


def test_no_small_count_none_by_subtraction_and_no_id(read):
    fit = fitted()
    plain, safe = read(fit), read(fit, min_count=LEAST, by="site")
    assert plain.counts().min() < LEAST and plain.steps().min() < LEAST
    assert all(word in plain.text for word in ("nhs-0101", "Stronsay"))

    counts = safe.counts()
    # Any sum or difference of multiples of 10 is one too.
    assert len(counts) > 100 and (counts % 10 == 0).all() and smallest_gap(counts) >= LEAST
    assert len(safe.steps()) == 3 and safe.steps().min() >= LEAST
    assert not re.search("nhs-|Stronsay", safe.text + safe.html) and "varies within a unit" in safe.text
    assert "some subgroup is too small" in safe.text
    assert not {"rare", "age is missing"} & {
        cell for table in safe.tables() if "after" in table for cell in table["column"]
    }
    (overlap,) = (each for each in safe.figures if each.axes[0].get_title() == "at time zero")
    shares = np.array([bar.get_height() for bar in overlap.axes[0].patches if bar.get_height() > 0])
    assert shares.min() * UNITS / 2 > 0.8 * LEAST


def test_trials_hide_what_few_people_are_behind_and_rules_that_name_them(read):
    criteria = {"consents": "id <> 'nhs-0005'", "old enough": "age > 20"}
    fit = fitted(eligible=criteria, follow_up=1, modifiers="l", sensitivity=True)
    assert fit._tables.characteristics.filter(level="Stronsay")["count"][0] >= LEAST
    safe = read(fit, min_count=LEAST, by="l > 0")
    assert (safe.counts() % 10 == 0).all() and not re.search("nhs-|Stronsay", safe.text + safe.html)
    baseline = next(table for table in safe.tables() if "characteristic" in table)
    names, everyone, *_ = baseline.values()
    assert {name for name, cell in zip(names, everyone, strict=True) if cell == "<8"} == {
        "site: rarer levels",
        "rare",
    }
    assert "too few to show" in safe.text and "interaction_p_value" in safe.text


def test_without_enough_events_no_estimate_is_shown(read):
    safe = read(fitted(method="gcomp"), min_count=300)
    assert "No estimate is shown" in safe.text and not any("estimate" in table for table in safe.tables())


@pytest.mark.parametrize("least", [2, 5, 8, 11, 30])
def test_rounding_never_leaves_a_small_count_or_difference(least):
    shown = pl.select(SmallCounts(least).rounded(pl.int_range(200))).to_series().to_numpy()
    assert not shown[:least].any() and shown[least:].min() >= least and smallest_gap(shown) >= least
    assert (shown % 5 == 0).all() and np.abs(shown - np.arange(200))[least:].max() <= max(least, 5) * 0.7


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        (
            "Column 'x1' is odd: 3 rows of 1 unit, such as id 17 at time 2. Fix it.",
            "Column 'x1' is odd: … rows of … unit …",
        ),
        ("The row's level is \"O'Hara\" on 2020-01-31.", "The row's level is  …"),
        ("Only b'ab' has 'x1[t-1]'.", "Only  …"),
        (
            "3 units, 0.5% of 1,200; see 'x1[t-1]' or method=\"sdr\".",
            "… units, …% of …; see 'x1[t-1]' or method=\"sdr\".",
        ),
    ],
)
def test_messages_keep_only_their_wording_and_the_users_names(message, shown):
    assert SmallCounts(LEAST).message(message, ["x1"]) == shown.replace("  ", " ")


def test_a_tipping_point_does_not_give_away_how_few_are_changed(read):
    """The estimate over `bias_to_zero` is the share whose treatment a policy changes."""
    policies = POLICIES | {"for three": lc.policy("CASE WHEN site = 'Stronsay' THEN 1 - a ELSE a END").at(1)}
    fit = estimate(panel(cohort(), outcome_type="survival", baseline="site"), policies, sensitivity=True)

    def shown(**options):
        tables = read(fit, **options).tables()
        return {name for table in tables if "bias_to_zero" in table for name in table["policy"]}

    assert shown() == {"treated", "for three"} and shown(min_count=LEAST) == {"treated"}
