"""The outcomes of a panel: the primary one, and the further ones that share its rows, history and weights."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from lagcurve.errors import LagcurveError, is_one_of, require_choice
from lagcurve.files.columns.names import as_names

FurtherType = Literal["auto", "continuous", "binary", "event", "total"]
Further = str | Sequence[str] | Mapping[str, FurtherType | None]
"""Some columns, or a dict from each to its type. With None it has the default."""

PRIMARY, SECONDARY, NEGATIVE_CONTROL = "primary", "secondary", "negative control"
ROLE_OF_ARGUMENT = {"secondary": SECONDARY, "negative_controls": NEGATIVE_CONTROL}
RISKS = ("survival", "event")
"""The types whose curve is the risk of a first event."""
SUMMED = ("event", "total")
"""The types whose curve is a running sum over the periods: of first events, or of amounts."""
CUMULATIVE = (*RISKS, "total")
"""The types whose curve counts all since time zero. Only these keep a value after a competing event."""
BOUNDED = ("binary", *RISKS)


@dataclass(frozen=True)
class Outcome:
    """One outcome: its internal `column`, the user's `name` for it, its `role` such as `PRIMARY`, and its `type`."""

    index: int
    """Its position among the panel's outcomes. That of the primary is 0."""
    column: str
    name: str
    role: str
    type: str


def type_name(outcome_type: str) -> str:
    """An outcome type as worded in a message, such as "y is continuous" or "y is a total"."""
    return "a total" if outcome_type == "total" else outcome_type


def declared(argument: str, given: Further | None, primary_type: str) -> list[tuple[str, str]]:
    """The name and type of each outcome in `secondary` or `negative_controls`."""
    pairs = (
        [*given.items()]
        if isinstance(given, Mapping)
        else [(name, None) for name in as_names(argument, given)]
    )
    for name, kind in pairs:
        if is_one_of(kind, ["survival"]):
            raise LagcurveError(
                f'{argument} gives {name!r} the type "survival", but only the primary outcome can end follow-up. '
                f'Use "event" for the risk of a first event after time zero.'
            )
        if kind is not None:
            require_choice(f"{argument}[{name!r}]", kind, get_args(FurtherType))
    default = "event" if is_one_of(primary_type, ["survival"]) else primary_type
    return [(name, kind or default) for name, kind in pairs]


def require_values_after_ending(outcomes: Iterable[Outcome], competing: str | None) -> None:
    """Refuse a continuous or binary outcome beside a survival or competing event, after which it has no value."""
    primary, *further = outcomes
    if competing is not None and primary.type not in CUMULATIVE:
        raise LagcurveError(
            f'competing={competing!r} needs outcome_type="survival", "event" or "total": after a competing event '
            f"such as death, any other outcome has no value. Either study the risk of an event or a running "
            f"total; or code a composite outcome that gives those rows a value, such as the worst score; or pass "
            f"the column as censored, to ask what the mean would be if the competing event could be prevented."
        )
    ending = primary.name if primary.type == "survival" else competing
    for outcome in further:
        if ending is not None and outcome.type not in CUMULATIVE:
            raise LagcurveError(
                f"Outcome {outcome.name!r} is {outcome.type}, and so has no value once {ending!r} has ended a "
                f'unit\'s rows. Give it the type "event" or "total", or study it in a panel of its own, with '
                f"{ending!r} as censored."
            )
