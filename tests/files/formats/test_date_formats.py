"""Stata, SAS and SPSS dates mean what their formats' manuals say, whatever the values are."""

import datetime as dt
from importlib.resources import files

import pandas as pd
import polars as pl
import pyreadstat
import pytest

import lagcurve as lc
from lagcurve.files.source import open_source

WRITERS = {"dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport, "sav": pyreadstat.write_sav}
WRITERS["por"] = pyreadstat.write_por
D, T = dt.date, dt.datetime
NOON = T(2020, 1, 31, 12, 0, 0, 250_000)
SAS_NOON, SPSS_NOON = ((NOON - epoch).total_seconds() for epoch in (T(1960, 1, 1), T(1582, 10, 14)))
LONG = dt.timedelta(hours=30)

STATA = {
    # Taken for days, the first two of each period would also be the first days of periods.
    "%tm %-tm %tmCCYY-NN": {700: D(2018, 5, 1), 731: D(2020, 12, 1)},
    "%tw %-twCCYY!www": {2922: D(2016, 3, 11), 2929: D(2016, 4, 29)},
    "%tq %-tq": {0: D(1960, 1, 1), 91: D(1982, 10, 1)},
    "%th": {0: D(1960, 1, 1), 31: D(1975, 7, 1), -1: D(1959, 7, 1)},
    "%tw": {-1: D(1959, 12, 24), 52: D(1961, 1, 1)},
    "%td %-td %d %-d %dD_m_Y %tdCCYY-NN-DD": {21945: D(2020, 1, 31), -0.5: D(1959, 12, 31)},
    "%tc %-tc %tcDDmonCCYY %tcHH:MM %tcCCYY-NN-DD!THH:MM": {1_000 * SAS_NOON: NOON},
    "%tc %tcDDmonCCYY": {60_000: T(1960, 1, 1, 0, 1)},
    "%tcHH:MM:SS.sss %-tchh:MM_a.m. %tCHH!hMM": {60_000: dt.time(0, 1)},
    "%tC %-tCCCYY": {1_000 * (SAS_NOON + 27): NOON},
    "%ty %-tyYY %tg %tbwork %9.0g": {2019: 2019, 1960: 1960},
}
SAS = {
    "DATE9. date9. E8601DA10. B8601DA. IS8601DA. YYMMDDN8. MMDDYYS10. MONYY7. YEAR4. YYQ6. WORDDATE. NLDATE. "
    "NLDATEYM. EURDFDD. JULIAN7. WEEKV.": {21945: D(2020, 1, 31), -1: D(1959, 12, 31)},
    "DATETIME22.3 E8601DT19. B8601DT. E8601DN10. B8601DZ. E8601LX. DTDATE9. MDYAMPM. NLDATM. TOD8.": {
        SAS_NOON: NOON
    },
    "TIME8. E8601TM8. B8601TM. E8601TZ. HHMM. MMSS. HOUR. NLTIME. TOD8. TIMEAMPM.": {90: dt.time(0, 1, 30)},
    "TIME12.3 HOUR. MMSS.": {LONG.total_seconds(): LONG},
    "TIMEPT. DAYFMT. YEARGRP. BEST12.": {3: 3},
}
SPSS = {
    "DATE11 ADATE10 EDATE8 SDATE10 JDATE7 QYR8 MOYR8 WKYR10": {
        SPSS_NOON: NOON.date(),
        86_400: D(1582, 10, 15),
    },
    "DATETIME23.2": {SPSS_NOON: NOON},
    "TIME8": {90: dt.time(0, 1, 30)},
    "DTIME12": {90: dt.timedelta(seconds=90)},
    "WKDAY3 MONTH3 F8.2": {3: 3},
}
NEWER_SPSS = {"YMDHMS22.2": {SPSS_NOON: NOON}, "MTIME8": {90: dt.time(0, 1, 30)}}


def write(path, columns):
    """`columns` has pairs of a format and its numbers. Short ones are filled with missing values."""
    rows = pd.DataFrame({f"X{n}": pd.Series(numbers, dtype=float) for n, (_, numbers) in enumerate(columns)})
    forms = {name: form for name, (form, _) in zip(rows, columns, strict=True)}
    WRITERS[path.suffix[1:]](rows.assign(LAST=1.5), path, variable_format=forms)
    return path


@pytest.mark.parametrize(
    ("extension", "cases"), [("dta", STATA), ("xpt", SAS), ("sav", SPSS | NEWER_SPSS), ("por", SPSS)]
)
def test_every_format_has_its_meaning(extension, cases, tmp_path):
    each = [(form, meanings) for forms, meanings in cases.items() for form in forms.split()]
    path = write(tmp_path / f"rows.{extension}", [(form, [None, *meanings]) for form, meanings in each])
    rows = open_source(path, {}).frame.collect()
    for (form, meanings), column in zip(each, rows, strict=False):
        assert column.to_list()[: 1 + len(meanings)] == [None, *meanings.values()], form


def test_every_leap_second_is_taken_out(tmp_path):
    listed = (files("tzdata") / "zoneinfo" / "leapseconds").read_text().splitlines()
    days = [T.strptime(" ".join(line.split()[1:4]), "%Y %b %d") for line in listed if line.startswith("Leap")]
    counts, expected, step = [], [], dt.timedelta(milliseconds=1)
    for earlier, day in enumerate(days):
        midnight = day + dt.timedelta(days=1)
        start = (midnight - T(1960, 1, 1)) / step + 1_000 * earlier
        counts += [start - 2, start + 500, start + 1_000]
        expected += [midnight - 2 * step, midnight - step, midnight]
    rows = open_source(write(tmp_path / "rows.dta", [("%tC", counts)]), {}).frame.collect()
    assert len(days) >= 27 and rows["X0"].to_list() == expected


def test_periods_stored_as_small_integers_and_empty_columns(tmp_path):
    rows = pd.DataFrame({"month": [700, 731], "never": float("nan")}).astype({"month": "int32"})
    pyreadstat.write_dta(rows, tmp_path / "rows.dta", variable_format={"month": "%tm", "never": "%td"})
    read = open_source(tmp_path / "rows.dta", {}).frame.collect()
    assert read.rows() == [(D(2018, 5, 1), None), (D(2020, 12, 1), None)] and read["never"].dtype == pl.Date


@pytest.mark.parametrize("form", ["%td", "%tm"])
def test_numbers_that_cannot_be_dates_are_refused_or_read_as_stored(form, tmp_path):
    path = write(tmp_path / "rows.dta", [(form, [1, 1_896_000_000_000])])
    with pytest.raises(lc.LagcurveError, match=r"outside the years 1 to 9999.*--numbers X0"):
        open_source(path, {}).column_info.require_usable(["X0"])
    source = open_source(lc.File(path, numbers="x0"), {})
    assert (
        source.frame.collect()["x0"].to_list() == [1, 1_896_000_000_000] and not source.column_info.problems
    )
