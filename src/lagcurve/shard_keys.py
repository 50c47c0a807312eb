"""Every name under which a shard stores a table or an array: what it holds, who writes it, and until when.

A name is written once in a run, so that any task can be repeated. Dropping a name drops all beneath it, which are
those that continue it after a dot. Unless they say otherwise, arrays run over the working rows, in `ORDER`.
"""

from functools import lru_cache
from typing import Literal

VALUES = "values"
"""The one column of a table that was saved as an array."""

# Tables of the user's rows, from the engine's partition to the end of `panel.ingest` or of a reshape.

INPUT = "input"
SORTED = "sorted"
"""Between the two passes of `panel.ingest`."""


def joined_table(index: int) -> str:
    """A further table of `to_periods`."""
    return f"joined-{index}"


INDEX_DATES = "index-dates"
"""By `reshape.periods.per_shard`, between its two passes: the units that have an index record, with its time."""
PERIOD_ENDS = "period-ends"
"""By `reshape.periods.short_periods`: the rows of `PERIODS` that are, or could be, cut short."""


# Tables that outlast their run, for as long as the frame or the fit that reads them exists.

PERIODS = "periods"
"""By `reshape.periods.per_shard`."""
MENDED_PERIODS = "mended-periods"
"""By `reshape.periods.short_periods`: `PERIODS`, if some that were cut short need mending."""
BINS = "bins"
"""By `reshape.bin_times`."""
INFLUENCE = "influence"
"""By `estimators.influence_table`, which describes its columns; or `estimators.repeats`, which averages several."""

# Until the run ends. Repeats of the cross-fitting share only `ROWS`, `CODES` and the tables of `repeat_table`.

ROWS = "rows"
"""By `panel.ingest`: the canonical rows, sorted by unit and step."""
CODES = "codes"
"""By `panel.ingest`: the lists of codes on `ROWS`, which has only their lengths."""
REPEAT_TABLES = "own"


def repeat_table(repeat: int) -> str:
    """By `estimators.influence_table`: one repeat's `INFLUENCE`."""
    return f"{REPEAT_TABLES}.{repeat}"


def repeat_scope(repeat: int) -> str:
    """The prefix of all the names below in any repeat but the first. They are dropped when that repeat ends."""
    return f"repeat.{repeat}"


DERIVED = "derived"
"""By `policies.compile.derived_columns`: further columns of `ROWS`, which rules ask for."""
REGISTER = "register"
"""By `estimators.setup.folds`: a row for each unit, with its keys and baseline columns."""

# By `estimators.setup.row_order`, until the run ends. It also stores each flag of `panel.rows.indicators`,
# and known propensities, under the name of its column.

UNITS = "units"
"""`REGISTER` in working order, with weights of mean 1."""
UNIT_WEIGHTS = "unit weights"
ORDER = "order"
"""Each row's position in `ROWS`."""
NEXT = "next"
"""The position of each row's successor, which is its unit's next row, or -1."""
LINKS, EVENT_LINK = "links", 2**31 - 2
"""For the diagonals' queries: `NEXT`, but with `EVENT_LINK`, which is beyond all rows, on a row that has the event."""
OWNER = "owner"
"""The position in `UNITS` of each row's unit."""
AGE = "age"
"""For each row, how many rows of its unit come before."""
RECEIVED = "received"
"""The code of a discrete treatment. For any other, `estimators.setup.actions` stores its design columns."""
RETURNED = "returned"
"""The rows that may leave, and have a next row."""
ATTENDED = "attended"
"""The rows that are no missed visit. Like the next three, it is stored only if some visit is missed."""
MAY_MISS = "may_miss"
"""The rows that A, the flag for attending the next visit, is modelled on: those that stay and have no event."""
ATTENDS_NEXT = "attends_next"
"""A: false on a row that may miss, if its next row is absent or a missed visit."""
ATTENDED_NEXT = "attended_next"
"""The rows that may miss, and do not."""
LAYOUT = "layout"
LayoutArray = Literal["cells", "key", "weight"]
"""Beneath a layout's name: the bounds of its cells, a random key for each row's unit, and any survey weight."""

# By `estimators.setup.time_zeros`, until the run ends.

TRIALS = "trials"
"""The working rows that are time zeros, or would be under another natural treatment."""
ENROLLED = "enrolled"
"""For each of `TRIALS`, whether it is a time zero under the treatment that it received."""
ELIGIBLE_IF = "eligible if"
"""Levels × working rows: whether the row is a time zero under that natural treatment, if the rule reads it."""
RULE_HOLDS = "rule holds"
"""Over `ROWS`: whether the row is eligible, then the same for each level of `ELIGIBLE_IF`. Until `TRIALS` is made."""
TRIAL_STEPS = "trial steps"
"""The step of each of `TRIALS`."""

# By `estimators.setup.tallies`, until the run ends.

TALLIES = "tallies"
"""A row for each tally: its unit's keys, weight and baseline columns, and its modifiers."""
TALLY_WEIGHTS = "tally weights"
TALLY_OF_TRIAL = "tally of trial"
"""The position in `TALLIES` of each of `TRIALS`."""
TALLY_OF_ROW = "tally of row"
"""The same over `ROWS`, where a trial's time zero is found by counting back from any of its rows."""

# By `estimators.wide`, until the run ends, if the panel has codes or is wide.

REDUCED = "reduced"
"""Over `ROWS`: the columns that the learners get in place of those that were screened."""


def wide_name(array: Literal["dense", "offsets", "columns", "targets", "target weights"]) -> str:
    """The parts of the screen's `SparseMatrix`; and, until `REDUCED` is stored, its targets and their weights."""
    return _beneath("wide", array)


# By `estimators.outcomes.batches`, until the run ends.


def observation_name(
    observation: int, flags: Literal["measured", "stays", "returns", "may leave", "returned"]
) -> str:
    """The flags of some outcomes, where they differ from those of `panel.rows.indicators`."""
    return _beneath("observation", observation, flags)


def batch_name(batch: int, table: Literal["responses", "event-free"]) -> str:
    """A table with a column for each outcome of the batch.

    "event-free" counts the consecutive rows just before each row that are known to have no event.
    """
    return _beneath("batch", batch, table)


# Curves × tallies, for one context, batch of outcomes and period, until `estimators.influence_table` makes them columns
# of a table. The curves are the arms, for one outcome after another. A negative lead is by `estimators.placebo`.


def values_name(context: int, batch: int, lead: int) -> str:
    """By `estimators.methods`: the influence values."""
    return f"values.{context}.{batch}.{lead}"


def weights_name(context: int, batch: int, lead: int) -> str:
    """By `estimators.diagnostics.positivity`: the weights W that lead to the period's outcomes, by arm."""
    return f"weights.{context}.{batch}.{lead}"


def change_name(context: int, batch: int, lead: int) -> str:
    """By `estimators.treatment_change`: the influence values of what a policy adds to the treatment."""
    return f"changes.{context}.{batch}.{lead}"


# Until the action's context is done.

ActionArray = Literal[
    # By `estimators.setup.actions`:
    "applies",  # whether a conditional action is taken
    "treatment",  # design columns; this and the rest only if it ever acts
    "changed",
    "outside",  # of the treatments seen, if it extrapolates
    "code",  # of the level given; this and the next two for a discrete treatment
    "sources",  # levels × rows: the natural levels that it turns into the one received
    "possible",  # whether it could have given the level received
    # By `estimators.weights`:
    "ratio",
    "floored",
    "chance",  # this and the next for a policy that shifts the propensity score
    "moved",
]


def action_name(action: int, array: ActionArray | None = None) -> str:
    return _beneath("action", action, array)


# Each context has these to itself, and they go at the latest when it is done.

CONTEXT = "context"


DESIGN = f"{CONTEXT}.design"
"""By `estimators.setup.context`: the design matrix."""
WEIGHTS_DESIGN = f"{CONTEXT}.weights design"
"""By `estimators.setup.context`: that of a wide panel's weight models, which lacks the outcome's score."""
DEEPER_DESIGN = f"{CONTEXT}.deeper design"
"""By `estimators.diagnostics.markov_check`: the design matrix with one more lag."""


FlagArray = Literal["target", "probability", "weight", "floored"]
"""The target and the probability are dropped as soon as the other two are made from them."""


def flag_name(observation: int, flag: str, array: FlagArray) -> str:
    """By `estimators.weights.censoring`."""
    return _beneath(CONTEXT, "flag", observation, flag, array)


def increments_name(batch: int, part: int | str | None = None) -> str:
    """By `estimators.methods`: what each lead adds to a running sum. Any tallies of single trials lie here too."""
    return _beneath(CONTEXT, "increments", batch, part)


LEVEL_TARGET = f"{CONTEXT}.level"
"""By `estimators.weights.treatment_discrete`, like the next two, until the ratios are stored."""
LEVEL_PROBABILITY = f"{CONTEXT}.level probability"
PROPENSITY_UNKNOWN = f"{CONTEXT}.propensity unknown"


def first_visit_name(
    batch: int,
    table: Literal["values", "target", "expected", "weight design", "outcome design"],
) -> str:
    """By `estimators.weights.missed_first_visit`. The "values" mean nothing on units that missed the visit."""
    return _beneath(CONTEXT, "first visit", batch, table)


DoseArray = Literal[
    "riesz",  # this and the next are r at the doses observed and at the policy's, on the acting rows
    "classifier",
    "pairs",  # the layout of the classifier's rows and their copies; the rest run over those
    "pairs.design",
    "pairs.target",
    "pairs.probability",
]


def dose_name(action: int, array: DoseArray | None = None) -> str:
    """By `estimators.weights.treatment_continuous`, until the action's ratio is stored."""
    return _beneath(CONTEXT, "doses", action, array)


MARGINAL_WORK = f"{CONTEXT}.marginal work"


def marginal_work_name(
    observation: int, arm: int, period: int, array: str | None = None, state: int | None = None
) -> str:
    """By `estimators.weights.marginal`, until the next period's weights are stored."""
    return _beneath(MARGINAL_WORK, observation, arm, period, array, state)


PERIOD_WEIGHTS = f"{CONTEXT}.period weights"


def period_weights_name(observation: int, arm: int, period: int, state: int, link: str) -> str:
    """By `estimators.weights.stored_cumulative`: the "row" and "weight" of going on in this state, until gathered."""
    return _beneath(PERIOD_WEIGHTS, observation, arm, period, state, link)


def draft_name(weights: str, round_: int | None = None) -> str:
    """By `estimators.weights.calibration`: those weights before a round of adjustment, until the last is done."""
    return _beneath(weights, "draft", round_)


def trial_weights_name(observation: int, arm: int, state: int, link: str) -> str:
    """By `estimators.weights.stored_cumulative`: the tables of `period_weights_name` as one, with a column "period"."""
    return _beneath(CONTEXT, "trial weights", observation, arm, state, link)


DiagonalTable = Literal[
    # Until the diagonal is on record: tables with a column for each of `Diagonal.onward`, and their predictions.
    "next",
    "q",
    "target",
    "m",
    # Until the next diagonal is:
    "value",  # a table with a column for each slot
    "residuals",  # curves × periods × tallies
]


def diagonal_name(curve: str, batch: int, lead: int, table: DiagonalTable | None = None) -> str:
    """By `estimators.methods`, over the rows of the diagonal's span."""
    return _beneath(CONTEXT, curve, batch, lead, table)


def shared_targets_name(predictions: str) -> str:
    """By `estimators.recursion.outcome_regression`: the mean target of the slots that share these predictions."""
    return _beneath(predictions, "shared targets")


def fluctuation_name(predictions: str) -> str:
    """By `estimators.methods.tmle`: the rows of the equations that target these predictions. Dropped with them."""
    return _beneath(predictions, "fluctuation")


def placebo_name(batch: int, lead: int, array: Literal["target", "known", "m"] | None = None) -> str:
    """By `estimators.placebo`, until that placebo is on record."""
    return _beneath(CONTEXT, "placebo", batch, lead, array)


MarkovArray = Literal["target", "known", "declared", "deeper"]
"""Of these, "declared" and "deeper" are the predictions from the declared history, and with one more lag."""


def markov_name(column: str, array: MarkovArray | None = None) -> str:
    """By `estimators.diagnostics.markov_check`, until the column is checked."""
    return _beneath(CONTEXT, "check", column, array)


def candidates_name(predictions: str) -> str:
    """By `learners.crossfit`: each candidate's predictions, until the stack's are stored."""
    return _beneath(predictions, "candidates")


@lru_cache(maxsize=16_384)
def _beneath(*parts: str | int | None) -> str:
    return ".".join(str(part) for part in parts if part is not None)
