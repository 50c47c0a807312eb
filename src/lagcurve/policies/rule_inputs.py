"""Rules checked against a panel's columns, before any value is read."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import polars as pl

from lagcurve.errors import LagcurveError, listed, suggestion
from lagcurve.expressions.category_levels import Levels
from lagcurve.expressions.checks import (
    require_condition,
    require_named_columns,
    require_row_by_row,
    rule_errors_explained,
)
from lagcurve.expressions.coercion import Interpreter
from lagcurve.expressions.sql import SINCE, WITHIN
from lagcurve.panel.features.design_matrix import is_recall, recall_column
from lagcurve.panel.schema.roles import Roles
from lagcurve.panel.schema.within import split_lag_name
from lagcurve.polars_internals import tree
from lagcurve.policies.rules import UNIFORM, as_expression
from lagcurve.policies.transcript import fingerprint, transcript

_MOST_STEPS = 10**9
_ACROSS_ROWS = "Use lc.lag, lc.since or lc.within for a unit's past values, or compute the number first."


@dataclass(frozen=True)
class Recall:
    """A condition whose past a rule asks about, with `since` or `within`."""

    condition: pl.Expr
    steps: int | None
    """How far `within` looks back, or None for `since`."""
    reads: dict[str, tuple[str, int]] = field(default_factory=dict)
    """The column and lag behind each name in the condition."""


@dataclass(frozen=True)
class RuleInputs:
    """Checked rules, rewritten to run on the shards, with the columns and lags that they read."""

    rules: dict[str, pl.Expr] = field(default_factory=dict)
    """Each rule, under the treatment column that it sets or the name of its eligibility criterion."""
    reads: dict[str, tuple[str, int]] = field(default_factory=dict)
    """The column and lag behind each name in the rules."""
    recalls: dict[str, Recall] = field(default_factory=dict)
    """The condition of each `since` and `within`, by the derived column that replaces it. One may read earlier ones."""
    takes_values_from: frozenset[str] = frozenset()
    """The names whose values go into the result, and not only into a condition."""
    alphabetical: tuple[Levels, ...] = ()
    """The columns of text without an order that the rules compare by < or >."""
    fingerprint: str | None = None
    """A digest of the rules and of the category orders that they rely on. None if a function cannot be pickled."""

    @property
    def _read_anywhere(self) -> set[str]:
        readers: list[RuleInputs | Recall] = [self, *self.recalls.values()]
        return {column for each in readers for column, _ in each.reads.values()}

    @property
    def draws(self) -> bool:
        """Whether the rules read the uniform random draw."""
        return UNIFORM in self._read_anywhere

    @property
    def columns(self) -> set[str]:
        """The columns of the user's table that the rules read."""
        return {column for column in self._read_anywhere if column != UNIFORM and not is_recall(column)}


def read_rules(
    who: str, written: Mapping[str, object], roles: Roles, schema: pl.Schema, conditions: bool = False
) -> RuleInputs:
    """Check rules against the table's columns, and find what they read.

    `who` starts a message, as in "Policy 'always'". With `conditions` the rules must be true or false.
    """
    rules = {column: as_expression(rule) for column, rule in written.items()}
    for rule in rules.values():
        require_named_columns(who, rule)
    transcripts = {column: transcript(rule) for column, rule in rules.items()}
    values = frozenset().union(*map(tree.names_in_value, rules.values()))
    recalls: dict[str, Recall] = {}
    rules = {column: _with_recalls_named(who, rule, recalls) for column, rule in rules.items()}

    def resolved(rule: pl.Expr, on_its_row: bool) -> dict[str, tuple[str, int]]:
        names = rule.meta.root_names()
        return {
            read: (read, 0) if read in recalls else resolve(who, read, roles, schema, on_its_row)
            for read in names
        }

    reads = {name: read for rule in rules.values() for name, read in resolved(rule, True).items()}
    recalls = {name: replace(each, reads=resolved(each.condition, False)) for name, each in recalls.items()}
    reads |= {name: (name, 0) for name in recalls}
    every = {name: read for each in recalls.values() for name, read in each.reads.items()} | reads
    types = {read: schema.get(column, pl.Float64()) for read, (column, _) in every.items()}
    require_no_lists(who, (column for column, _ in every.values()), schema)
    levels = {
        read: Levels.of(column, types[read], roles.column_info.labels.get(column))
        for read, (column, _) in every.items()
    }
    interpreter = Interpreter(who, types | dict.fromkeys(recalls, pl.Int64()), levels)
    with rule_errors_explained(who):
        for name, recall in recalls.items():
            recalls[name] = replace(recall, condition=(condition := interpreter.interpret(recall.condition)))
            function = "since" if recall.steps is None else "within"
            require_condition(f"{who} calls {function}() on something that", condition, interpreter.schema)
            require_row_by_row(who, condition, interpreter.schema, _ACROSS_ROWS)
        rules = {column: interpreter.interpret(rule) for column, rule in rules.items()}
        for rule in rules.values():
            require_row_by_row(who, rule, interpreter.schema, _ACROSS_ROWS)
            if conditions:
                require_condition(who, rule, interpreter.schema)
    orders = sorted((column, levels.order) for column, levels in interpreter.by_order.items() if levels.order)
    known = None if None in transcripts.values() else fingerprint([sorted(transcripts.items()), orders])
    return RuleInputs(
        rules, reads, recalls, values & frozenset(reads), tuple(interpreter.alphabetical.values()), known
    )


def require_no_lists(who: str, columns: Iterable[str], schema: pl.Schema) -> None:
    if lists := [column for column in columns if schema.get(column) == pl.List]:
        raise LagcurveError(
            f"{who} reads {lists[0]!r}, which holds lists. What it reads must be in every model as it is, so "
            f"make a column for the codes that it needs, as lc.Events does, and read that."
        )


def _with_recalls_named(who: str, rule: pl.Expr, recalls: dict[str, Recall]) -> pl.Expr:
    """The rule with a derived column in place of each `since` and `within`, which are added to `recalls`.

    The condition of `since` also stays in the rule, as on the row itself it may read the natural treatment.
    """

    def visit(operation: tree.Operation, inputs: list[pl.Expr]) -> pl.Expr:
        if operation.name != "Coalesce" or not any(
            inputs[0].meta.eq(pl.col(each)) for each in (SINCE, WITHIN)
        ):
            return operation.on(inputs)
        steps = _steps_back(who, inputs[1:]) if inputs[0].meta.eq(pl.col(WITHIN)) else None
        if steps is None and len(inputs) != 2:
            raise LagcurveError(
                f"{who} calls since() with {len(inputs) - 1} arguments. Give it one condition."
            )
        about = listed(name for name in dict.fromkeys(inputs[1].meta.root_names()) if not is_recall(name))
        name = recall_column(about, fingerprint([transcript(inputs[1])])[:12], steps)
        recalls[name] = Recall(inputs[1], steps)
        if steps is not None:
            return pl.col(name) > 0
        return pl.coalesce(pl.col(name), pl.when(inputs[1]).then(pl.lit(0, pl.Int64)))

    if {SINCE, WITHIN}.isdisjoint(rule.meta.root_names()):
        return rule
    named = tree.fold(rule, visit)
    for marker in {SINCE, WITHIN}.intersection(named.meta.root_names()):
        raise LagcurveError(
            f"{who} uses {marker} in a rule that calls a Python function. Write it with Polars expressions alone."
        )
    return named


def _steps_back(who: str, arguments: list[pl.Expr]) -> int:
    """The number of steps among the arguments of `within`."""
    steps = pl.select(arguments[1]).item() if len(arguments) == 2 and arguments[1].meta.is_literal() else None
    if type(steps) is not int or steps < 1:
        raise LagcurveError(
            f"{who} must give within() a condition and a whole number of steps, at least 1, as in "
            f"within(statin = 1, 12)."
        )
    return min(steps, _MOST_STEPS)


def resolve(who: str, read: str, roles: Roles, schema: pl.Schema, on_its_row: bool) -> tuple[str, int]:
    """The column and lag that a name in a rule stands for, as "a[t-2]" does for ("a", 2).

    With `on_its_row`, a column that is measured after the row's treatment is refused unless it is lagged.
    """
    if read == UNIFORM:
        return read, 0
    column, lag = split_lag_name(read)
    column, whole = roles.column_info.column(column), roles.column_info.column(read)
    if column not in schema and whole in schema:
        column, lag = whole, 0
    if column not in schema:
        raise LagcurveError(
            f"{who} reads column {column!r}, which the table does not have. {suggestion(column, schema)} "
            f"(In SQL, a text value goes in single quotes.)"
        )
    outcomes = [roles.competing, *(each.name for each in roles.outcomes)]
    after_treatment = [roles.censored, *outcomes * (not roles.outcome_first)]
    if on_its_row and lag == 0 and column in after_treatment:
        raise LagcurveError(
            f"{who} reads {column!r} on the same row, which comes after the treatment "
            f"(outcome_timing={roles.outcome_timing!r}). Use its previous value, lc.lag({column!r})."
        )
    return column, lag
