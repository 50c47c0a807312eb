"""The table of follow-up of an OMOP database, from its persons, observation periods and deaths."""

import datetime as dt
from contextlib import ExitStack

import polars as pl

from lagcurve.errors import LagcurveError, counted, shown, warn
from lagcurve.reshape.data_models.omop_tables import OmopTables

_ID = "person_id"
_FIRST_DAY, _LAST_DAY, _DEATH = "observation_period_start_date", "observation_period_end_date", "death_date"
_SEXES = {8507: "male", 8532: "female", 0: "unknown"}
_BIRTH = ("month_of_birth", "day_of_birth", "birth_datetime")


def people_of(tables: OmopTables) -> pl.LazyFrame:
    """The table that `Omop.people` describes."""
    sources = [
        tables.open("person", [_ID, "gender_concept_id", "year_of_birth"], _BIRTH),
        tables.open("observation_period", [_ID, _FIRST_DAY, _LAST_DAY]),
        *([tables.open("death", [_ID, _DEATH])] if "death" in tables else []),
    ]
    sex = pl.col("gender_concept_id").fill_null(0).replace_strict(_SEXES, default="other")
    with ExitStack() as stack:
        for source in sources:
            stack.enter_context(source.reading())
        people = sources[0].frame.select(_ID, born=_born(), sex=sex).collect(engine="streaming")
        id = pl.col(_ID).cast(people.schema[_ID])
        periods, *deaths = (each.frame.with_columns(id).collect(engine="streaming") for each in sources[1:])
    if (repeated := people.filter(pl.col(_ID).is_duplicated())).height:
        raise LagcurveError(
            f"The OMOP table person repeats ids: {counted(repeated.height, 'row')}, such as {_ID} "
            f"{shown(repeated[_ID].min())}. Keep one row for each."
        )
    death, start, last_day = pl.col(_DEATH), pl.col(_FIRST_DAY), pl.col(_LAST_DAY)
    died = (
        (deaths[0] if deaths else people.clear().select(_ID, pl.col("born").alias(_DEATH)))
        .group_by(_ID)
        .min()
    )
    rows = periods.join(people, _ID).join(died, _ID, "left").sort(_ID, _FIRST_DAY)
    within, posthumous = death.is_between(start, last_day).fill_null(False), (death < start).fill_null(False)
    left_out = {
        "Observation periods of nobody in person are left out": periods.join(people, _ID, "anti"),
        "People without an observation period are left out": people.join(periods, _ID, "anti"),
        "Observation periods that start after death are left out": rows.filter(posthumous),
        "Deaths outside every observation period do not count": died.join(rows.filter(within), _ID, "anti"),
    }
    messages = [
        f"{what}: {counted(each.height, 'row')}, such as {_ID} {shown(each[_ID].min())}."
        for what, each in left_out.items()
        if each.height
    ]
    if not deaths:
        messages.append("There is no death table, so died is 0 for all, and those who died count as lost.")
    if messages:
        warn("\n".join(messages))
    # A birthday that was guessed from its year may lie after an infant's first record.
    guessed_late = (pl.col("born") > start) & (pl.col("born").dt.year() == start.dt.year())
    columns = {
        "start": start,
        "end": pl.when(within).then(death).otherwise(last_day + dt.timedelta(1)),
        "died": within.cast(pl.Int8),
        "born": pl.when(guessed_late).then(start).otherwise("born").min().over(_ID),
    }
    return rows.filter(~posthumous).select(_ID, **columns, sex="sex").lazy()


def _born() -> pl.Expr:
    """The date of birth, or the middle of what is known of it."""
    year, month, day = (pl.col(f"{part}_of_birth") for part in ("year", "month", "day"))

    def date(*parts: pl.Expr | int) -> pl.Expr:
        return pl.format("{}-{}-{}", year, *parts).str.to_date("%Y-%m-%d", strict=False)

    return pl.coalesce(date(month, day), "birth_datetime", date(month, 15), date(7, 1))
