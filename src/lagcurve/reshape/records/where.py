"""A join's `where`: a rule for the records that count."""

import polars as pl

from lagcurve.errors import LagcurveError
from lagcurve.expressions import checks
from lagcurve.expressions.category_levels import Levels
from lagcurve.expressions.coercion import Interpreter, wide_type
from lagcurve.expressions.operands import Operand
from lagcurve.expressions.sql import parse_sql
from lagcurve.files.columns.names import is_text
from lagcurve.files.source import Source
from lagcurve.polars_internals import tree
from lagcurve.reshape.records.code_lists import CodeList, Verbatim

_WHO = "where"
_ACROSS_ROWS = "Compute it as a column of the table first."


def as_rule(where: object) -> pl.Expr:
    """Check a user's `where`, in SQL or Polars, and give it as an expression."""
    if not isinstance(where, str | pl.Expr):
        raise LagcurveError(
            f"where must be a rule in SQL or Polars, such as \"icd LIKE 'I63%'\", not a {type(where).__name__}."
        )
    rule = parse_sql(where) if isinstance(where, str) else where
    checks.require_named_columns(_WHO, rule)
    return rule


def columns_read(where: object) -> list[str]:
    return [] if where is None else list(dict.fromkeys(as_rule(where).meta.root_names()))


def as_read(column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """A column as an `interpreted` rule expects it."""
    return column.cast(pl.String if is_text(dtype) else wide_type(dtype))


def interpreted(where: object, source: Source) -> pl.Expr:
    """The rule over the columns `as_read`, checked. As in SQL, a record for which it is null does not count."""
    types = {name: source.schema[name] for name in columns_read(where)}
    levels = {
        name: Levels.of(name, dtype, source.column_info.labels.get(name)) for name, dtype in types.items()
    }
    interpreter = Interpreter(_WHO, types, levels)
    with checks.rule_errors_explained(_WHO):
        rule = interpreter.interpret(as_rule(where))
        checks.require_row_by_row(_WHO, rule, interpreter.schema, _ACROSS_ROWS)
        checks.require_condition(_WHO, rule, interpreter.schema)
    return rule.fill_null(False)


def codes_named(where: object, source: Source) -> dict[str, CodeList]:
    """The codes that the rule looks for in each column, by `=`, `IN` or `LIKE 'x%'`, between its ANDs and ORs."""
    found: dict[str, list[object]] = {}
    pending = [as_rule(where)]
    while pending:
        operation = tree.take_apart(pending.pop())
        if operation.name in ("And", "Or"):
            pending += reversed(operation.inputs)
        elif codes := _codes(operation, source.schema):
            found.setdefault(operation.inputs[0].meta.output_name(), []).extend(codes)
    # Only plain columns hold codes. In others, text may stand for a value label, a Boolean or an ordered level,
    # and a number for a category's level.
    lists = {}
    for name, codes in found.items():
        dtype, words = source.schema[name], all(isinstance(code, str) for code in codes)
        plain = dtype == pl.String or (dtype.is_numeric() and name not in source.column_info.labels)
        if plain or (dtype == pl.Categorical and words):
            lists[name] = CodeList.of(_WHO, codes).suited_to(name, dtype)
    return lists


def _codes(operation: tree.Operation, schema: pl.Schema) -> list[object]:
    """The codes that one `=`, `IN` or `LIKE 'x%'` compares a column with. Any other operation has none."""
    if len(operation.inputs) != 2 or not operation.inputs[0].meta.is_column():
        return []
    operand = Operand(operation.inputs[1], schema)
    if operation.name in ("Eq", "IsIn"):
        return [*map(Verbatim, operand.words), *(each for each in operand.constants if type(each) is int)]
    if operation.expression.meta.eq(operation.inputs[0].str.starts_with(operation.inputs[1])):
        return [f"{prefix}*" for prefix in operand.words if "*" not in prefix]
    return []
