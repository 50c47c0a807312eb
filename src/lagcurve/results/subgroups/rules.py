"""Rules over the columns that a fit keeps, as `by=` and `regress` take them."""

import polars as pl

from lagcurve.engine.storage.store import Shard
from lagcurve.errors import LagcurveError, listed, suggestion, warn
from lagcurve.estimators.setup.folds import GROUP
from lagcurve.expressions.category_levels import Levels
from lagcurve.expressions.checks import is_row_by_row, rule_errors_explained
from lagcurve.expressions.coercion import Interpreter, wide_type
from lagcurve.panel.schema.within import split_lag_name
from lagcurve.polars_internals.expression_text import may_omit
from lagcurve.policies.rules import describe
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.metadata import FitMetadata
from lagcurve.shard_keys import INFLUENCE


def kept_types(data: FitData) -> dict[str, pl.DataType]:
    """The type of each baseline column and modifier, by its name. A category has the order that it had."""
    columns = data.metadata.kept_columns
    stored = next(data.imputations[0].map(_types, list(dict.fromkeys(columns.values()))))
    orders = {name: pl.Enum(order) for name, order in (data.metadata.orders or {}).items()}
    return {name: orders.get(name, stored[column]) for name, column in columns.items()}


def _types(shard: Shard, columns: list[str]) -> pl.Schema:
    return shard.table(INFLUENCE, [GROUP, *columns]).schema


def name_of(rule: object) -> str:
    """What a rule is called in a result: its column or alias, or else its text."""
    if not isinstance(rule, pl.Expr):
        return str(rule)
    if rule.meta.is_column() or not rule.meta.undo_aliases().meta.eq(rule):
        return rule.meta.output_name()
    return describe(rule) if may_omit(str(rule)) else str(rule)


def why_not_kept(read: str, known: list[str], metadata: FitMetadata) -> str:
    """The end of the message that refuses a name which is none of those `known`: a clause, and a remedy."""
    column, lag = split_lag_name(read)
    if column in metadata.codes:
        return "is a list of codes, which a fit does not keep. Make a column for the codes wanted, as lc.Events does."
    after = [
        metadata.censored,
        *[metadata.outcome, metadata.competing, *metadata.secondary, *metadata.negative_controls]
        * (metadata.outcome_timing == "after"),
    ]
    if not lag and column in metadata.treatment:
        return (
            f"is the treatment, and subgroups must be fixed before it; a baseline copy of it would bias the fit. For "
            f"the effect on the treated, give eligible a rule that reads it, such as {f'{column} = 1'!r}; for a dose "
            f"in regress, use an attribute of the policies."
        )
    if not lag and column in after:
        return (
            f"is measured after baseline and after time zero, so the policy may change it. For its last value "
            f"before, estimate with modifiers=[lc.lag({column!r})]."
        )
    if lag or column in (*metadata.covariates, metadata.outcome, metadata.time):
        return (
            f"is measured after baseline, and the fit has not kept its value at time zero. Estimate with "
            f"modifiers=[{read!r}]."
        )
    hint = suggestion(read, known) if known else "The fit has none."
    return (
        f"is not one of the fit's baseline columns or modifiers. {hint} List a further one under baseline or, if it "
        f"varies, in modifiers. (In SQL, a text value goes in single quotes.)"
    )


def understood(who: str, rule: pl.Expr, types: dict[str, pl.DataType], metadata: FitMetadata) -> pl.Expr:
    """The rule, interpreted for columns of these `types`. It is refused unless it works row by row."""
    levels = {read: Levels.of(read, dtype, metadata.labels.get(read)) for read, dtype in types.items()}
    interpreter = Interpreter(who, types, levels)
    with rule_errors_explained(who):
        result = interpreter.interpret(rule)
        row_by_row = is_row_by_row(result, interpreter.schema)
    if interpreter.alphabetical:
        raise LagcurveError(
            f"{who} compares {listed(interpreter.alphabetical)} by order, but the fit has its levels as "
            f"plain text. List the levels, with IN (...) or is_in, or estimate with the column as a pl.Enum."
        )
    if metadata.orders is None and (unknown := interpreter.by_order.keys() & metadata.baseline):
        warn(
            f"{who} is handed {listed(sorted(unknown))} as plain text, since the fit does not record "
            f"whether its levels had an order. If the rule needs one, cast the column to pl.Enum within it."
        )
    if not row_by_row:
        raise LagcurveError(
            f"{who} looks across rows (a mean, a rank or the like), so its value would depend on how the "
            f"units are split. Compute the number first, and write it into the rule."
        )
    return result


def evaluated(who: str, rule: pl.Expr, block: pl.DataFrame) -> pl.Series:
    """The rule's value on each row of `block`."""
    wide = pl.DataFrame([column.cast(wide_type(column.dtype)) for column in block])
    with rule_errors_explained(who):
        values = wide.select(value=rule).to_series()
    return values if len(values) == block.height else values.new_from_index(0, block.height)
