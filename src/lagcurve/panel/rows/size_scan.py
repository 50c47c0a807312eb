"""A first, streaming look at the table: enough to plan memory and to refuse what is too large."""

from dataclasses import dataclass, field

import polars as pl

from lagcurve.engine.interface import Engine
from lagcurve.errors import LagcurveError, counted, shown
from lagcurve.panel.rows.wide_tables import MOST_DENSE, MOST_INDICATORS, MOST_KEPT, MOST_RARE
from lagcurve.panel.schema.column_stats import MOST_LEVELS
from lagcurve.panel.schema.roles import ID, OUTCOME, TIME, Roles
from lagcurve.panel.validation.numbers_as_text import refuse_words_among_numbers
from lagcurve.panel.validation.row_checks import OffGridError
from lagcurve.reshape.inputs.time_units import MOST_TIMES

MOST_COLUMNS = 10_000
MOST_TREATMENTS = 100
"""The most distinct values, or combinations of values, that a discrete treatment may have."""
FEW_WHOLE_VALUES = 20
FEW_VALUES = 10
"""With `treatment_type="auto"`, a number is discrete up to this many values, or `FEW_WHOLE_VALUES` whole ones."""
MOST_JOINING = 12
"""The most history summaries that `summaries="auto"` may add."""
_BYTES_OF_A_CODE = 12
"""A code takes 16 bytes, but lists are copied less often than other columns."""
_REDUCED_COLUMNS = 2 * MOST_KEPT
"""About how many columns the screen leaves at most: the weights and the outcome regressions each have a copy."""


@dataclass(frozen=True)
class Size:
    """The dimensions of a panel, from which memory is planned."""

    rows: int
    times: int
    row_bytes: int
    """The bytes in a typical row of the input."""
    width: int
    """The number of columns of the design matrix. It and `times` are estimates."""
    treatment_width: int
    has_dose: bool
    """Whether a treatment may be continuous."""
    incomplete_outcomes: int = 0
    """How many of the further outcomes have nulls."""
    screened: int = 0
    """At most how many columns are screened, and so are not among those of `width`."""
    screened_values: int = 0
    """At most how many values a row has in those."""
    screened_widths: dict[str, int] = field(default_factory=dict)
    """By the user's name, the design columns that each screened column adds for each lag at which a rule reads it."""


def measure(source: pl.LazyFrame, roles: Roles, engine: Engine) -> Size:
    """Scan the table for its size, and refuse null ids or times, or too many times, levels or columns."""
    schema = source.collect_schema()
    treatments, baseline = roles.columns("treatment"), roles.columns("baseline")
    varying = list(
        dict.fromkeys([*roles.columns("covariates", "undeclared"), OUTCOME, *roles.outcomes_in_history])
    )
    texts = [column for column, dtype in schema.items() if dtype == pl.String]
    categorical = [column for column in (*baseline, *varying) if column in texts] + treatments
    lists = [column for column in (*baseline, *varying) if schema[column] == pl.List]
    further = [each.column for each in roles.outcomes[1:]]
    unusable_time = pl.col(TIME).is_infinite() if schema[TIME].is_float() else pl.lit(False)
    sums = [
        pl.len().alias("rows"),
        unusable_time.sum().alias("infinite"),
        *(
            pl.col(column).null_count().alias(f"nulls {column}")
            for column in dict.fromkeys([ID, TIME, *baseline, *varying, *further])
        ),
        *(
            pl.col(column).cast(pl.Float64, strict=False).count().alias(f"numbers {column}")
            for column in texts
        ),
        *(pl.col(column).count().alias(f"values {column}") for column in texts),
        *(pl.col(column).str.len_bytes().cast(pl.Int64).sum().alias(f"bytes {column}") for column in texts),
        *(pl.col(column).list.len().cast(pl.Int64).sum().alias(f"codes {column}") for column in lists),
        *(pl.col(column).explode().hash().approx_n_unique().alias(f"kinds {column}") for column in lists),
    ]
    found = _add_up(engine, source, sums, [TIME, *categorical])
    if found["rows"] == 0:
        raise LagcurveError("The table has no rows. Check the file, and any filter applied to it.")
    for column in (ID, TIME):
        if found[f"nulls {column}"]:
            _refuse_rows(source, roles, column, pl.col(column).is_null(), "null", found[f"nulls {column}"])
    if found["infinite"]:
        _refuse_rows(source, roles, TIME, unusable_time, "infinite", found["infinite"])
    # The counts are approximate, so the exact limits are applied once the rows are read.
    if found[TIME] > 1.1 * MOST_TIMES:
        raise too_many_times(roles, found[TIME])
    for column in (each for each in categorical if each in texts):
        refuse_words_among_numbers(
            source, roles, column, found[f"numbers {column}"], found[f"values {column}"]
        )
        if found[column] > 1.1 * MOST_LEVELS:
            example = source.select(pl.col(column).drop_nulls()).head(1).collect(engine="streaming").item()
            raise too_many_levels(roles.names[column], found[column], found["rows"], "row", example)

    def width(column: str) -> int:
        if column not in treatments and (declared := roles.column_info.levels.get(roles.names[column])):
            return len(declared) + bool(found.get(f"nulls {column}"))
        discrete = (
            column in texts or roles.treatment_type == "discrete" or found.get(column, 0) <= FEW_WHOLE_VALUES
        )
        levels = found.get(column, 1) if discrete else 1
        return (levels if levels > 2 else 1) + bool(found.get(f"nulls {column}"))

    per_step = sum(map(width, (*varying, *treatments)))
    lagged = per_step * (roles.depth(found[TIME]) + 1)
    row_bytes = 8 * len(schema) + sum(8 + found[f"bytes {column}"] // found["rows"] for column in texts)
    if roles.summaries:
        offered = 2 * per_step + len(treatments)
        lagged += min(offered, MOST_JOINING) if roles.summaries == "auto" else offered
    total = lagged + sum(map(width, baseline)) + 1
    copies = dict.fromkeys(baseline, 1) | dict.fromkeys(
        roles.columns("covariates"), roles.depth(found[TIME]) + 1
    )
    codes = {column: -(-found[f"codes {column}"] // found["rows"]) for column in lists}
    row_bytes += _BYTES_OF_A_CODE * sum(codes.values())
    screened = screened_values = 0
    if lists or sum(width(column) * min(count, 2) for column, count in copies.items()) > MOST_RARE:
        given = sum(width(column) * count for column, count in copies.items())
        require_width(given, 1.2, MOST_INDICATORS)
        total += min(given, MOST_DENSE * max(max(copies.values()) // 2, 1)) - given + _REDUCED_COLUMNS
        screened = given + sum(
            min(found[f"kinds {each}"] * copies.get(each, 0), MOST_INDICATORS) for each in lists
        )
        screened_values = sum((2 + codes.get(column, 0)) * count for column, count in copies.items())
    require_width(total, slack=1.2)
    has_dose = roles.treatment_type == "continuous" or any(
        found[column] > FEW_VALUES for column in treatments
    )
    incomplete = sum(bool(found[f"nulls {column}"]) for column in further)
    return Size(
        found["rows"],
        found[TIME],
        row_bytes,
        total,
        sum(map(width, treatments)),
        has_dose,
        incomplete,
        screened,
        screened_values,
        {roles.names[column]: width(column) for column in copies if screened},
    )


def _add_up(engine: Engine, source: pl.LazyFrame, sums: list[pl.Expr], columns: list[str]) -> dict[str, int]:
    """The sums over all pieces of the source, and under each column's name its number of distinct values."""
    distinct = [pl.col(column).hash().approx_n_unique() for column in columns]
    pieces = pl.concat(engine.query(source, lambda rows: rows.select(*sums, *distinct))).cast(pl.Int64)
    found = pieces.select(pl.exclude(columns).sum(), pl.col(columns).max()).row(0, named=True)
    # Pieces may hold different values, as files that hold one time each do.
    few = [column for column in columns if found[column] <= MOST_TIMES]
    if pieces.height > 1 and few:
        values = pl.concat(
            engine.query(source, lambda rows: rows.select(pl.col(few).hash().unique().implode()))
        )
        found |= {column: values[column].explode().n_unique() for column in few}
    return found


def _refuse_rows(
    source: pl.LazyFrame, roles: Roles, column: str, bad: pl.Expr, what: str, count: int
) -> None:
    other = TIME if column == ID else ID
    first = source.with_row_index("row", 1).filter(bad).select("row", other).head(1)
    row, value = first.collect(engine="streaming").row(0)
    raise LagcurveError(
        f"Column {roles.names[column]!r} ({column}) is {what} on {counted(count, 'row')}, such as row {row:,} "
        f"({roles.names[other]} {shown(value)}). Every row needs a unit and a time: fill them in, or remove the rows."
    )


def too_many_times(roles: Roles, count: int) -> LagcurveError:
    return OffGridError(
        f"Column {roles.time!r} has about {count:,} distinct times, and the limit is {MOST_TIMES:,}. "
        f"Put the rows on a coarser grid, such as weeks or months, with lc.bin_times."
    )


def too_many_levels(name: str, levels: int, among: int, noun: str, example: object) -> LagcurveError:
    return LagcurveError(
        f"Text column {name!r} has about {levels:,} levels in {counted(among, noun)}, such as {shown(example)}, "
        f"which is too many to learn from. Convert it if it holds numbers, group its levels, or leave it out."
    )


def require_width(width: int, slack: float = 1.0, most: int = MOST_COLUMNS) -> None:
    """Refuse a history of more than `most` columns. `slack` allows for a `width` that is only an estimate."""
    if width > slack * most:
        raise LagcurveError(
            f"The history would have about {width:,} columns, counting lags and the levels of text, and the "
            f"limit is {most:,}. Use fewer lags, covariates or levels."
        )
