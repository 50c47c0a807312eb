"""Every name under which a shard stores a table or an array: what it holds, who writes it, and until when.

A name is written once in a run, so that any task can be repeated. Dropping a name drops all beneath it, which are
those that continue it after a dot. Unless they say otherwise, arrays run over the working rows, in `ORDER`.
"""

from functools import lru_cache
from typing import Literal

# Tables of the user's rows, from the engine's partition to the end of `panel.ingest` or of a reshape.

INPUT = "input"
SORTED = "sorted"
"""Between the two passes of `panel.ingest`."""


def joined_table(index: int) -> str:
    """A further table of `to_periods`."""
    return f"joined-{index}"


PERIOD_ENDS = "period-ends"
"""By `reshape.expansion`, for `reshape.short_periods`: the rows of `PERIODS` that are, or could be, cut short."""


# Tables that outlast their run, for as long as the frame or the fit that reads them exists.

PERIODS = "periods"
"""By `reshape.expansion`."""
MENDED_PERIODS = "mended-periods"
"""By `reshape.short_periods`: `PERIODS`, if some that were cut short need mending."""
BINS = "bins"
"""By `reshape.visits`."""
INFLUENCE = "influence"
"""By `estimators.influence`, which describes its columns."""

# Until the run ends. Repeats of the cross-fitting share only `ROWS` and these tables of `repeat_table`.

ROWS = "rows"
"""By `panel.ingest`: the canonical rows, sorted by unit and step."""
REPEAT_TABLES = "own"


def repeat_table(repeat: int) -> str:
    """By `estimators.influence`: one repeat's `INFLUENCE`."""
    return f"{REPEAT_TABLES}.{repeat}"


def repeat_scope(repeat: int) -> str:
    """All the names below lie beneath this in any repeat but the first, and go when it ends."""
    return f"repeat.{repeat}"


DERIVED = "derived"
"""By `policies.derived`: further columns of `ROWS`, which rules ask for."""
REGISTER = "register"
"""By `estimators.units`: a row for each unit, with its keys and baseline columns."""

# By `estimators.arrange`, until the run ends. It also stores each flag of `panel.flags`, and known propensities,
# under the name of its column.

UNITS = "units"
"""`REGISTER` in working order, with weights of mean 1."""
UNIT_WEIGHTS = "unit weights"
ORDER = "order"
"""The row's position in `ROWS`."""
NEXT = "next"
"""The position of its unit's next row, or -1."""
OWNER = "owner"
"""Its unit's row in `UNITS`."""
AGE = "age"
"""How many of its unit's rows come before."""
RECEIVED = "received"
"""The code of a discrete treatment. For any other, `estimators.moves` stores its design columns."""
RETURNED = "returned"
"""The rows that may leave, and have a next row."""
ATTENDED = "attended"
"""The rows that are no missed visit. Like the next three, it is stored only if some visit is missed."""
MAY_MISS = "may_miss"
"""The rows that A is modelled on: those that stay, and have no event."""
ATTENDS_NEXT = "attends_next"
"""A: false on a row that may miss, if its next row is absent or a missed visit."""
ATTENDED_NEXT = "attended_next"
"""The rows that may miss, and do not."""
LAYOUT = "layout"
LayoutArray = Literal["cells", "key", "weight"]
"""Beneath a layout's name: the bounds of its cells, a random key for each row's unit, and any survey weight."""

# By `estimators.time_zeros`, until the run ends.

TRIALS = "trials"
"""The working rows that are time zeros, or would be under another natural treatment."""
ENROLLED = "enrolled"
"""For each of `TRIALS`, whether it is one under the treatment that it received."""
ELIGIBLE_IF = "eligible if"
"""Levels × working rows: whether the row is a time zero under that natural treatment, if the rule reads it."""
RULE_HOLDS = "rule holds"
"""Over `ROWS`, and only until the three above are made from it."""

# Arms × units, for one arm set and period, until `estimators.influence` makes them columns of a table.


def values_name(context: int, lead: int) -> str:
    """By `estimators.loop` or `estimators.ipw`: the influence values."""
    return f"values.{context}.{lead}"


def weights_name(context: int, lead: int) -> str:
    """By `estimators.diagnostics`: the weights W that lead to the period's outcomes."""
    return f"weights.{context}.{lead}"


def change_name(context: int, lead: int) -> str:
    """By `estimators.changes`: the influence values of what a policy adds to the treatment."""
    return f"changes.{context}.{lead}"


# Until the move's arm set is done.

MoveArray = Literal[
    # By `estimators.moves`:
    "applies",  # whether a conditional move is taken
    "treatment",  # design columns; this and the rest only if it ever acts
    "changed",
    "outside",  # of the treatments seen, if it extrapolates
    "code",  # of the level given; this and the next two for a discrete treatment
    "sources",  # levels × rows: the natural levels that it turns into the one received
    "possible",  # whether it could have given the level received
    # By `estimators.density_ratio` or `estimators.doses`:
    "ratio",
    "floored",
    "pull",  # this and the next for an odds ratio
    "moved",
    # By `estimators.forward` or `estimators.marginal`:
    "omega",
]


def move_name(move: int, array: MoveArray | None = None) -> str:
    return _beneath("move", move, array)


# Each arm set has these to itself, and they go at the latest when it is done.

CONTEXT = "arm set"


def design_name(context: int) -> str:
    """By `estimators.arm_set`: the design matrix. Caches know a matrix by its name, so it has the set's number."""
    return _beneath(CONTEXT, "design", context)


def flag_name(flag: str, array: Literal["target", "probability", "weight", "floored"]) -> str:
    """By `estimators.observation`. The first two go as soon as the others are made from them."""
    return _beneath(CONTEXT, "flag", flag, array)


LEVEL_TARGET = f"{CONTEXT}.level"
"""By `estimators.density_ratio`, like the next two, until the ratios are stored."""
LEVEL_PROBABILITY = f"{CONTEXT}.level probability"
PROPENSITY_UNKNOWN = f"{CONTEXT}.propensity unknown"

FIRST_VISIT_VALUES = f"{CONTEXT}.first visit.values"
"""By `estimators.loop`: the influence values for the first time, which mean nothing on units that missed it."""
FIRST_VISIT_TARGET = f"{CONTEXT}.first visit.target"
"""By `estimators.first_visit`, like the next two."""
FIRST_VISIT_EXPECTED = f"{CONTEXT}.first visit.expected"


def first_visit_design(context: int) -> str:
    return _beneath(CONTEXT, "first visit.design", context)


DoseArray = Literal[
    "riesz",  # this and the next are r at the doses observed and at the policy's, on the acting rows
    "classifier",
    "pairs",  # the layout of the classifier's rows and their copies; the rest run over those
    "pairs.design",
    "pairs.target",
    "pairs.probability",
]


def dose_name(move: int, array: DoseArray | None = None) -> str:
    """By `estimators.doses`, until the move's ratio is stored."""
    return _beneath(CONTEXT, "doses", move, array)


MARGINAL = f"{CONTEXT}.marginal"


def marginal_name(move: int, array: Literal["followed", "target", "mu", "omega"], step: int = 0) -> str:
    """By `estimators.marginal`, on one step's rows but for "followed", until the move's ω is stored."""
    return _beneath(MARGINAL, move, array, step)


DiagonalArray = Literal[
    # Until the diagonal is on record, with a row for each of `Diagonal.onward`:
    "next",
    "q",
    "target",
    "m",
    # Until the next diagonal is, with a row for each of `Diagonal.slots`:
    "value",
    "residuals",
]


def diagonal_name(curve: str, lead: int, array: DiagonalArray | None = None) -> str:
    """By `estimators.loop` and `estimators.schemes`, over the rows of the diagonal's span."""
    return _beneath(CONTEXT, curve, lead, array)


MarkovArray = Literal["target", "known", "declared", "deeper"]
"""The last two are the predictions from either history."""


def markov_name(column: str, array: MarkovArray | None = None) -> str:
    """By `estimators.markov`, until the column is checked."""
    return _beneath(CONTEXT, "check", column, array)


def candidates_name(predictions: str) -> str:
    """By `learners.crossfit`: each candidate's predictions, until the stack's are stored."""
    return _beneath(predictions, "candidates")


@lru_cache(maxsize=16_384)
def _beneath(*parts: str | int | None) -> str:
    return ".".join(str(part) for part in parts if part is not None)
