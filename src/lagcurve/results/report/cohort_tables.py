"""The tables that describe who was studied, laid out as a paper prints them."""

import math
from itertools import combinations
from typing import Any

import polars as pl

from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.report.small_counts import SmallCounts

_Row = dict[str, Any]


def characteristics(stored: pl.DataFrame, counts: SmallCounts) -> pl.DataFrame:
    """The table of baseline characteristics: a row per column or level, a column for all and per treatment group.

    `stored` has `group, column, level, rows, known, count, mean, deviation`. A level has a count, and any other row
    a mean.
    """
    labels = stored.select("column", "level").unique(maintain_order=True).rows()
    table = {
        "characteristic": [column if level is None else f"{column}: {level}" for column, level in labels]
    }
    compared = []
    for (group,), rows in stored.group_by("group", maintain_order=True):
        found = {(row["column"], row["level"]): row for row in rows.iter_rows(named=True)}
        heading = f"{'all' if group is None else group} (n = {counts.text(rows['rows'][0])})"
        table[heading.replace("= <", "< ")] = [_summary(found.get(label), counts) for label in labels]
        compared += [found] * (group is not None)
    if len(compared) > 1:
        heading = "standardised difference" + ", largest" * (len(compared) > 2)
        table[heading] = [_difference([each.get(label) for each in compared], counts) for label in labels]
    return pl.DataFrame(table)


def _summary(row: _Row | None, counts: SmallCounts) -> str:
    if row is None:
        return "–"
    if row["count"] is not None and (row["known"] or counts.least):
        return _with_share(row["count"], row["known"], counts)
    mean, deviation = row["mean"], row["deviation"]
    if mean is None:
        return "–"
    decimals = min(max(2 - math.floor(math.log10(deviation or abs(mean) or 1.0)), 0), 12)
    # A number of four digits is as likely a year as an amount.
    style = f"{',' * (abs(mean) >= 10_000)}.{decimals}f"
    return f"{mean:z{style}} ({'–' if deviation is None else format(deviation, style)})"


def _with_share(count: int, among: int, counts: SmallCounts) -> str:
    return f"{counts.text(count)} ({_share(count, among, counts)})".removesuffix(" (–)")


def _share(count: int, among: int, counts: SmallCounts) -> str:
    return "–" if not among or (counts.least and not count) else f"{count / among:.1%}"


def _difference(rows: list[_Row | None], counts: SmallCounts) -> str:
    """The standardised difference of the second group from the first, or among more the largest in size."""
    moments = list(filter(None, (_moments(row, counts) for row in rows if row)))
    differences = [
        (second - first) / math.sqrt((one + other) / 2)
        for (first, one), (second, other) in combinations(moments, 2)
        if one + other > 0
    ]
    if not differences or (counts.least and len(moments) < len(rows)):
        return "–"
    return f"{max(map(abs, differences)) if len(rows) > 2 else differences[0]:z.2f}"


def _moments(row: _Row, counts: SmallCounts) -> tuple[float, float] | None:
    if row["count"] is None:
        return None if row["deviation"] is None else (row["mean"], row["deviation"] ** 2)
    if not row["known"] or (counts.least and not row["count"]):
        return None
    share = min(row["count"] / row["known"], 1.0)
    return share, share * (1 - share)


def endings(data: FitData, counts: SmallCounts) -> pl.DataFrame:
    """The count and share of units, or under `eligible` of time zeros, by the reason that follow-up ended."""
    metadata, follow_up = data.metadata, data.tables.follow_up
    reasons = {f"event ({metadata.outcome})": "events"} if metadata.is_risk else {}
    reasons |= {f"competing event ({metadata.competing})": "competing"} if metadata.competing else {}
    reasons["lost to follow-up"] = "lost"
    totals = [int(follow_up[column].sum()) for column in reasons.values()]
    # One unit's ending is counted in each of its trials, but only once in any one period.
    people = totals if metadata.eligible is None else [follow_up[column].max() for column in reasons.values()]
    everyone = follow_up["at_risk"][0]
    rest, last = (
        everyone - sum(totals),
        "reached the end" + " of follow-up or of the table" * (metadata.starts == "all"),
    )
    table = pl.DataFrame({"reason": [*reasons, last], "count": [*totals, rest], "people": [*people, rest]})
    table = table.select("reason", counts.rounded(pl.col("count"), pl.col("people")))
    return table.with_columns(
        share=pl.Series([_share(each, counts.number(everyone), counts) for each in table["count"]])
    )


def missingness(stored: pl.DataFrame, counts: SmallCounts) -> pl.DataFrame:
    """`stored`, which has `column, role, missing, rows` and perhaps `units`, with the `share` that is missing."""
    shares = [_share(missing, rows, counts) for missing, rows in stored.select("missing", "rows").iter_rows()]
    table = stored.with_columns(share=pl.Series(shares, dtype=pl.String))
    return table.select(pl.exclude("units"), pl.col("^units$"))
