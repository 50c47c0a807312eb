"""The tables of records that `to_periods` joins to its periods."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from lagcurve.errors import require_flag
from lagcurve.files.columns.names import require_name
from lagcurve.reshape.inputs.time_units import Length


@dataclass(frozen=True, eq=False)
class Readings:
    """Measurements. A period gets each other column's latest value that is not null, at or before its start.

    Args:
        data: Anything that `Panel` takes, with the same id column as the units' table.
        time: The column of times. Of several values at one time, the largest is taken.
        max_age: A value older than this is null. By default none is too old.
        outcome: Give a period the last value within it instead, and null if there is none. `max_age` then
            counts back from the period's end.
    """

    data: Any = field(repr=False)
    _: KW_ONLY
    time: str
    max_age: Length | None = None
    outcome: bool = False

    def __post_init__(self) -> None:
        require_name("time", self.time)
        require_flag("outcome", self.outcome)


@dataclass(frozen=True, eq=False)
class Spells:
    """Stretches of time, such as prescriptions. A period gets 1 if a spell covers its start, and 0 if not.

    Args:
        data: Anything that `Panel` takes, with the same id column as the units' table.
        start: The column of starts. A spell covers its start.
        end: The column of ends. A spell does not cover its end.
        name: The name of the new column.
        gap: A grace period after every spell, so that spells at most this far apart are one. It follows a
            unit's last spell too, since whether another will come is not yet known.
    """

    data: Any = field(repr=False)
    _: KW_ONLY
    start: str
    end: str
    name: str
    gap: Length = 0

    def __post_init__(self) -> None:
        for argument in ("start", "end", "name"):
            require_name(argument, getattr(self, argument))


@dataclass(frozen=True, eq=False)
class Events:
    """Things that happen at a time. A period gets the number that lie at or before its start.

    Args:
        data: Anything that `Panel` takes, with the same id column as the units' table.
        time: The column of times.
        name: The name of the new column.
        outcome: Give 1 to a period that holds an event instead, and 0 or null to the others.
    """

    data: Any = field(repr=False)
    _: KW_ONLY
    time: str
    name: str
    outcome: bool = False

    def __post_init__(self) -> None:
        require_name("time", self.time)
        require_name("name", self.name)
        require_flag("outcome", self.outcome)


Records = Readings | Spells | Events
