"""The tables that describe who was studied, laid out as a paper prints them."""

import math

import polars as pl

from lagcurve.results.inference.fit_data import FitData


def characteristics(stored: pl.DataFrame) -> pl.DataFrame:
    """The table of baseline characteristics: a row per column or level, a column for all and per treatment group.

    `stored` has `group, column, level, rows, known, count, mean, deviation`. A level has a count, and any other row
    a mean.
    """
    labels = stored.select("column", "level").unique(maintain_order=True)
    names = [column if level is None else f"{column}: {level}" for column, level in labels.iter_rows()]
    table = {"characteristic": names}
    for (group,), rows in stored.group_by("group", maintain_order=True):
        texts = {(row["column"], row["level"]): _summary(**row) for row in rows.iter_rows(named=True)}
        heading = f"{'all' if group is None else group} (n = {rows['rows'][0]:,})"
        table[heading] = [texts.get(label, "–") for label in labels.iter_rows()]
    return pl.DataFrame(table)


def _summary(known: int, count: int | None, mean: float | None, deviation: float | None, **_: object) -> str:
    if known and count is not None:
        return f"{count:,} ({count / known:.1%})"
    if mean is None:
        return "–"
    decimals = min(max(2 - math.floor(math.log10(deviation or abs(mean) or 1.0)), 0), 12)
    return f"{mean:z,.{decimals}f} ({'–' if deviation is None else f'{deviation:,.{decimals}f}'})"


def endings(data: FitData) -> pl.DataFrame:
    """The count and share of units, or under `eligible` of time zeros, by the reason that follow-up ended."""
    metadata, follow_up = data.metadata, data.tables.follow_up
    counts = {}
    if metadata.survival:
        counts[f"event ({metadata.outcome})"] = int(follow_up["events"].sum())
    if metadata.competing:
        counts[f"competing event ({metadata.competing})"] = int(follow_up["competing"].sum())
    counts["lost to follow-up"] = int(follow_up["lost"].sum())
    everyone = follow_up["at_risk"][0]
    counts["reached the end"] = everyone - sum(counts.values())
    shares = [f"{count / everyone:.1%}" for count in counts.values()]
    return pl.DataFrame({"reason": list(counts), "count": list(counts.values()), "share": shares})


def missingness(stored: pl.DataFrame) -> pl.DataFrame:
    """`stored`, which has `column, role, missing, rows`, with the `share` missing as a percentage."""
    counts = stored.select("missing", "rows").iter_rows()
    shares = [f"{missing / max(rows, 1):.1%}" for missing, rows in counts]
    return stored.with_columns(share=pl.Series(shares, dtype=pl.String))
