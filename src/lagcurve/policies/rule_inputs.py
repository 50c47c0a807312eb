"""Rules checked against a panel's columns, before any value is read."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

import polars as pl

from lagcurve.errors import LagcurveError, listed, suggestion
from lagcurve.panel.features.design_matrix import is_since, since_column
from lagcurve.panel.schema.roles import Roles
from lagcurve.panel.schema.within import split_lag_name
from lagcurve.polars_internals import tree
from lagcurve.policies.expressions.category_levels import Levels
from lagcurve.policies.expressions.coercion import Interpreter
from lagcurve.policies.expressions.sql import SINCE
from lagcurve.policies.expressions.transcript import fingerprint, transcript
from lagcurve.policies.rules import UNIFORM, as_expression


@dataclass(frozen=True)
class RuleInputs:
    """Some rules, and what they read."""

    rules: dict[str, pl.Expr] = field(default_factory=dict)
    reads: dict[str, tuple[str, int]] = field(default_factory=dict)
    """The column and lag behind each name in the rules."""
    sinces: dict[str, pl.Expr] = field(default_factory=dict)
    """The condition behind each column that `since` stands for. One may read those before it."""
    takes_values_from: frozenset[str] = frozenset()
    """The names whose values go into the result, and not only into a condition."""
    alphabetical: tuple[Levels, ...] = ()
    """The columns of text without an order that the rules compare by < or >."""
    fingerprint: str | None = None
    """A digest of the rules as written, and of the orders that they go by. None if a function cannot be pickled."""

    @property
    def columns(self) -> set[str]:
        """The columns of the user's table that the rules read."""
        return {column for column, _ in self.reads.values() if column != UNIFORM and not is_since(column)}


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
    values = frozenset().union(*map(tree.names_in_value, rules.values())) - {SINCE}
    sinces: dict[str, pl.Expr] = {}
    rules = {column: _with_sinces_named(who, rule, sinces) for column, rule in rules.items()}
    reads = {
        read: (read, 0) if read in sinces else _resolve(who, read, roles, schema)
        for rule in rules.values()
        for read in rule.meta.root_names()
    }
    types = {read: schema.get(column, pl.Float64()) for read, (column, _) in reads.items()}
    levels = {
        read: Levels.of(column, types[read], roles.column_info.labels.get(column))
        for read, (column, _) in reads.items()
    }
    interpreter = Interpreter(who, types | dict.fromkeys(sinces, pl.Int64()), levels)
    with rule_errors_explained(who):
        sinces = {name: interpreter.interpret(rule) for name, rule in sinces.items()}
        for rule in sinces.values():
            _require_condition(f"{who} calls since() on something that", rule, interpreter.schema)
        rules = {column: interpreter.interpret(rule) for column, rule in rules.items()}
        for rule in rules.values():
            _require_row_by_row(who, rule, interpreter.schema)
            if conditions:
                _require_condition(who, rule, interpreter.schema)
    orders = sorted((column, levels.order) for column, levels in interpreter.by_order.items() if levels.order)
    known = None if None in transcripts.values() else fingerprint([sorted(transcripts.items()), orders])
    return RuleInputs(rules, reads, sinces, values, tuple(interpreter.alphabetical.values()), known)


def require_named_columns(who: str, rule: pl.Expr) -> None:
    if rule.meta.has_multiple_outputs():
        raise LagcurveError(
            f"{who} selects columns by pattern or position. Name each with pl.col. That takes '*' and a name "
            f"like '^x$' for patterns, so write such a column in SQL, in double quotes: pl.sql_expr('\"^x$\"')."
        )


def _with_sinces_named(who: str, rule: pl.Expr, sinces: dict[str, pl.Expr]) -> pl.Expr:
    """The rule with a column for each `since`. Its condition stays, as on the row it may read the natural treatment."""

    def visit(operation: tree.Operation, inputs: list[pl.Expr]) -> pl.Expr:
        if operation.name != "Coalesce" or not inputs[0].meta.eq(pl.col(SINCE)):
            return operation.on(inputs)
        if len(inputs) != 2:
            raise LagcurveError(
                f"{who} calls since() with {len(inputs) - 1} arguments. Give it one condition."
            )
        about = listed(name for name in dict.fromkeys(inputs[1].meta.root_names()) if not is_since(name))
        name = since_column(about, fingerprint([transcript(inputs[1])])[:12])
        sinces[name] = inputs[1]
        return pl.coalesce(pl.col(name), pl.when(inputs[1]).then(pl.lit(0, pl.Int64)))

    if SINCE not in rule.meta.root_names():
        return rule
    named = tree.fold(rule, visit)
    if SINCE in named.meta.root_names():
        raise LagcurveError(
            f"{who} uses since() in a rule that calls a Python function. Write it with Polars expressions alone."
        )
    return named


def _resolve(who: str, read: str, roles: Roles, schema: pl.Schema) -> tuple[str, int]:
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
    after_treatment = (
        [roles.censored] if roles.outcome_first else [roles.censored, roles.outcome, roles.competing]
    )
    if lag == 0 and column in after_treatment:
        raise LagcurveError(
            f"{who} reads {column!r} on the same row, which comes after the treatment "
            f"(outcome_timing={roles.outcome_timing!r}). Use its previous value, lc.lag({column!r})."
        )
    return column, lag


def is_row_by_row(rule: pl.Expr, schema: pl.Schema) -> bool:
    separable = rule.meta.is_row_separable(schema=schema)
    one_per_row = rule.meta.is_length_preserving(schema=schema) or rule.meta.is_scalar(schema=schema)
    return separable and one_per_row


def _require_row_by_row(who: str, rule: pl.Expr, schema: pl.Schema) -> None:
    if not is_row_by_row(rule, schema):
        raise LagcurveError(
            f"{who} looks across rows (a mean, a shift, a window or the like), so its value would depend on "
            f"other units or on the future. Use lc.lag or lc.since for a unit's past values, or compute the "
            f"number first."
        )


def _require_condition(subject: str, rule: pl.Expr, schema: pl.Schema) -> None:
    dtype = pl.LazyFrame(schema=schema).select(rule).collect_schema().dtypes()[0]
    if dtype != pl.Boolean:
        raise LagcurveError(
            f"{subject} gives values of type {dtype}, and must be true or false. Write a comparison, such as "
            f"x = 1 in SQL or pl.col('x') == 1."
        )


@contextmanager
def rule_errors_explained(who: str) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise LagcurveError(
            f"{who} cannot be evaluated: {str(error).splitlines()[0]}. Check the rule against the types of its "
            f"columns."
        ) from error
    except (LagcurveError, MemoryError):
        raise
    except Exception as error:
        # Polars passes on whatever a Python function in the rule raises.
        cause = f"{type(error).__name__}: {error.args[0] if error.args else ''}".splitlines()[0]
        raise LagcurveError(
            f"{who} cannot be evaluated: {cause}. Check the Python function that it calls, also on null values."
        ) from error
