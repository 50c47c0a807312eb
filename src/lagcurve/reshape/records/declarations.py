"""`Readings`, `Spells`, `Events` and `Codes`: how users declare the records that `to_periods` joins."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any, Literal

import polars as pl

from lagcurve.errors import LagcurveError, is_one_of, require_flag
from lagcurve.files.columns.names import require_name
from lagcurve.reshape.inputs.time_units import Length
from lagcurve.reshape.records.code_lists import CodeList, GivenCodes, code_lists
from lagcurve.reshape.records.where import as_rule


@dataclass(frozen=True, eq=False)
class Readings:
    """Measurements, such as lab results, to join in `to_periods`. The last one is carried forward.

    Every column but the id and the time is joined under its own name, unless `value` picks one. A period gets its
    latest value that is not null, at or before the period's start. A long table, with a row for each test, needs
    `code`, `value` and `columns`.

    Args:
        data: Anything that `Panel` takes. A table that several joins share is read once.
        time: The column of times. Of several values at one time, the largest is taken.
        max_age: A length of time, given as `every` is. A value older than this is null. By default none is too old.
        outcome: Give a period the last value within it instead, and null if there is none. `max_age` then
            counts back from the period's end.
        where: A rule, in SQL or Polars, for the records that count.
        id: The column that identifies a unit, if it has another name than in the `data` of `to_periods`.
        code: In a long table, the column that says which test a row is.
        value: The column of results. No other column is then joined.
        columns: In a long table, a dict from each new column to the code or codes of its test. In text, `*` stands
            for any characters.
        unit: The column of units of measurement. A test in several units is refused, or only warned of if neither
            `value` nor `unit` is given. By default a column with a usual name, such as `unit`. False skips the check.
    """

    data: Any = field(repr=False)
    _: KW_ONLY
    time: str
    max_age: Length | None = None
    outcome: bool = False
    where: str | pl.Expr | None = None
    id: str | None = None
    code: str | None = None
    value: str | None = None
    columns: Mapping[str, GivenCodes] | None = field(default=None, repr=False)
    unit: str | Literal[False] | None = None

    def __post_init__(self) -> None:
        _check_columns(self, ["time"], ["id", "code", "value"], ["unit"])
        require_flag("outcome", self.outcome)
        if (self.code, self.columns) == (None, None):
            return
        if self.code is None or self.value is None or self.columns is None:
            raise LagcurveError(
                'A long table of tests needs all of code, value and columns, as in code="loinc", value="result", '
                'columns={"ldl": "2089-1"}. Add what is missing.'
            )
        lists = code_lists("columns", self.columns)
        _set(
            self,
            "columns",
            {require_name("Each key of columns", name): each.entries for name, each in lists.items()},
        )


@dataclass(frozen=True, eq=False)
class Spells:
    """Stretches of time, such as prescriptions, to join in `to_periods`.

    A period gets 1 if a spell covers its start, and 0 if not. With `value` or a dict of `codes`, it gets the level
    or dose of the covering spell that started last, and `"none"` or 0 if there is none.

    Args:
        data: Anything that `Panel` takes. A table that several joins share is read once.
        start: The column of starts. A spell covers its start.
        end: The column of ends. A spell does not cover its end. Give either this or `supply`.
        name: The name of the new column.
        gap: A grace period after every spell, given as `every` is, so that spells at most this far apart are one.
            It follows a unit's last spell too, since whether another will come is not yet known.
        where: A rule, in SQL or Polars, for the records that count.
        id: The column that identifies a unit, if it has another name than in the `data` of `to_periods`.
        supply: In place of `end`, the column of days' supply. Where times are numbers, it is in their units.
        stockpile: Whether a supply is begun only when the earlier ones of its level have run out. By default it is.
        default_supply: The supply to assume where it is null or 0. By default such a record covers only its `gap`,
            and a warning counts it.
        value: The column of levels or doses. False silences the warning that a column looks like an unused dose.
        code: The column in which `codes` are looked for.
        codes: The codes that count, or a dict from each level to its codes. In text, `*` stands for any characters.
    """

    data: Any = field(repr=False)
    _: KW_ONLY
    start: str
    end: str | None = None
    name: str
    gap: Length = 0
    where: str | pl.Expr | None = None
    id: str | None = None
    supply: str | None = None
    stockpile: bool | None = None
    default_supply: float | None = None
    value: str | Literal[False] | None = None
    code: str | None = None
    codes: GivenCodes | Mapping[Any, GivenCodes] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        _check_columns(self, ["start", "name"], ["end", "id", "supply", "code"], ["value"])
        _check_codes(self)
        if (self.end is None) == (self.supply is None):
            raise LagcurveError(
                "Spells need either end, the column of ends, or supply, that of days' supply. Give one."
            )
        if self.stockpile is not None:
            require_flag("stockpile", self.stockpile)
        if self.supply is None and (self.stockpile or self.default_supply is not None):
            raise LagcurveError(
                "stockpile and default_supply need supply in place of end. Give it, or leave them out."
            )
        default = 0 if self.default_supply is None else self.default_supply
        if isinstance(default, bool) or not isinstance(default, Real) or not 0 <= float(default) < math.inf:
            raise LagcurveError(f"default_supply={default!r} must be a number of 0 or more, such as 30.")


@dataclass(frozen=True, eq=False)
class Events:
    """Things that happen at a time, such as diagnoses, to join in `to_periods`.

    A period gets the number of events at or before its start, those before entry included.

    Args:
        data: Anything that `Panel` takes. A table that several joins share is read once.
        time: The column of times.
        name: The name of the new column.
        outcome: Look within the period instead. True gives 1 if it holds an event, and otherwise 0, or null if the
            unit was lost early in it. `"total"` gives the number or sum within the period, and null unless the unit
            was seen for all of it, or until one of the `events` of `to_periods` ended follow-up.
        where: A rule, in SQL or Polars, for the records that count.
        id: The column that identifies a unit, if it has another name than in the `data` of `to_periods`.
        window: A look-back window, given as `every` is. Only events in `(start - window, start]` count.
        amount: A column to sum, in place of counting. False silences the warning that a column looks like an unused
            amount.
        value: A column of levels. A period then gets that of the latest event, and without one `"none"` or 0.
        code: The column in which `codes` are looked for.
        codes: The codes that count, or a dict from each level to its codes. In text, `*` stands for any characters.
    """

    data: Any = field(repr=False)
    _: KW_ONLY
    time: str
    name: str
    outcome: bool | Literal["total"] = False
    where: str | pl.Expr | None = None
    id: str | None = None
    window: Length | None = None
    amount: str | Literal[False] | None = None
    value: str | None = None
    code: str | None = None
    codes: GivenCodes | Mapping[Any, GivenCodes] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        _check_columns(self, ["time", "name"], ["id", "value", "code"], ["amount"])
        _check_codes(self)
        if not is_one_of(self.outcome, (True, False, "total")):
            raise LagcurveError(f'outcome={self.outcome!r} must be True, False or "total".')
        if self.outcome and self.window is not None:
            raise LagcurveError(
                "window looks back from a period's start, and an outcome lies within the period. Leave one out."
            )
        if self.amount and self.outcome not in (False, "total"):
            raise LagcurveError(
                'outcome=True gives 1 or 0, and has no use for amount. For its sum, use outcome="total".'
            )
        if has_levels(self) and (self.outcome or self.amount):
            raise LagcurveError(
                "Events with levels can be neither summed nor an outcome. Join each level by itself, with its own name."
            )


@dataclass(frozen=True, eq=False)
class Codes:
    """Coded records, such as all diagnoses, to join in `to_periods` as a column of lists.

    A period gets the sorted list of the distinct codes recorded at or before its start. `Panel` takes that column as
    a covariate or at baseline, and adjusts for every code in it.

    Args:
        data: Anything that `Panel` takes. A table that several joins share is read once.
        time: The column of times.
        code: The column of codes, which are text or whole numbers.
        name: The name of the new column.
        window: A look-back window, given as `every` is. Only records in `(start - window, start]` count.
        where: A rule, in SQL or Polars, for the records that count.
        id: The column that identifies a unit, if it has another name than in the `data` of `to_periods`.
        exclude: Codes to leave out, such as the treatment's own. In text, `*` stands for any characters.
    """

    data: Any = field(repr=False)
    _: KW_ONLY
    time: str
    code: str
    name: str
    window: Length | None = None
    where: str | pl.Expr | None = None
    id: str | None = None
    exclude: GivenCodes | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        _check_columns(self, ["time", "code", "name"], ["id"], [])
        if self.exclude is not None:
            _set(self, "exclude", CodeList.of("exclude", self.exclude).entries)


Records = Readings | Spells | Events | Codes


def has_levels(records: Spells | Events) -> bool:
    """Whether each record has a level or dose, from a column or from its code."""
    return bool(records.value) or isinstance(records.codes, Mapping)


def flattened(join: object) -> Iterator[Records]:
    """The joins in a list, which may hold further lists."""
    if isinstance(join, list | tuple):
        yield from (records for each in join for records in flattened(each))
    elif isinstance(join, Records):
        yield join
    else:
        raise LagcurveError(
            f"join takes a list of lc.Readings, lc.Spells, lc.Events and lc.Codes, not a {type(join).__name__}. "
            f"Wrap each table in one of those."
        )


def _check_columns(records: Records, required: list[str], optional: list[str], refusable: list[str]) -> None:
    """Check `where`, and the arguments that name columns. Those in `refusable` are optional, and may be False."""
    for argument in (*required, *optional, *refusable):
        name = getattr(records, argument)
        if argument in required or not (name is None or (name is False and argument in refusable)):
            require_name(argument, name)
    if records.where is not None:
        as_rule(records.where)


def _check_codes(records: Spells | Events) -> None:
    """Check `code` and `codes`, and store the checked codes on the declaration."""
    if (records.code is None) != (records.codes is None):
        raise LagcurveError(
            "code names the column of codes, and codes lists those that count. Give both or neither."
        )
    if isinstance(records.codes, Mapping):
        lists = code_lists("codes", records.codes)
        if records.value:
            raise LagcurveError("A dict of codes and value would both give the levels. Leave one out.")
        numbers = all(isinstance(level, Real) and not isinstance(level, bool) for level in lists)
        if not (numbers or all(isinstance(level, str) for level in lists)):
            raise LagcurveError(
                "The keys of codes are levels, and must be all text or all numbers. Rename them."
            )
        _set(records, "codes", {level: each.entries for level, each in lists.items()})
    elif records.codes is not None:
        _set(records, "codes", CodeList.of("codes", records.codes).entries)


def _set(records: Records, argument: str, codes: object) -> None:
    """Keep checked codes in place of those given, which may be an iterator that is now used up."""
    object.__setattr__(records, argument, codes)
