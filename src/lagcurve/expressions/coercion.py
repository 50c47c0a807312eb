"""Give a rule the meaning that it has on the user's own table.

On the shards categories are plain text and NaN is null, and Polars knows nothing of value labels. It also lets
small and unsigned integers wrap around. Each operation that would notice is rewritten. An operation that is not
listed here is handed an ordered category as the `pl.Enum` that it was.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import polars as pl

from lagcurve.errors import LagcurveError, listed
from lagcurve.expressions.category_levels import Levels
from lagcurve.expressions.operands import Operand
from lagcurve.expressions.pitfalls import refuse_pitfalls
from lagcurve.expressions.python_functions import words_in_functions
from lagcurve.files.columns.names import is_text
from lagcurve.polars_internals import tree
from lagcurve.polars_internals.tree import Operation

_WHEN_MISSING = {"IsNan": True, "IsNotNan": False, "IsFinite": False}
"""What each test gives for NaN, which is null on the shards."""
_BY_ORDER = tree.ORDERINGS | tree.EXTREMES
_ON_TEXT = tree.COMPARISONS | tree.CHOICES | tree.ARITHMETIC
_ON_TEXT |= {"IsNull", "IsNotNull", "Cast", "StringExpr", "Replace", "ReplaceStrict"}
"""The operations that need no order, or are given one by being rewritten."""
_CONTAINERS = ("ListExpr", "ArrayExpr", "AsStruct", "RepeatBy")
_NEVER_CATEGORIES = tree.COMPARISONS | tree.ARITHMETIC | {"And", "Or"}


def wide_type(dtype: pl.DataType) -> pl.DataType:
    """A type for the same values in which a rule's arithmetic does not wrap around."""
    if not dtype.is_integer():
        return dtype
    return pl.Int128() if dtype in (pl.UInt64, pl.Int128, pl.UInt128) else pl.Int64()


@dataclass
class Interpreter:
    """Rewrites the rules of one policy, or of eligibility, to mean on the shards what they do on the user's table."""

    who: str
    """How messages name the rules, as in "Policy 'always'"."""
    types: Mapping[str, pl.DataType]
    """The type, in the user's table, of each column that the rules read."""
    levels: Mapping[str, Levels | None]
    """The levels of each of those columns, or None if it has none."""
    alphabetical: dict[str, Levels] = field(default_factory=dict)
    """The columns without an order that the rules were found to compare by < or >."""
    by_order: dict[str, Levels] = field(default_factory=dict)
    """The categories whose order, if they have one, may decide the rules' values."""

    def __post_init__(self) -> None:
        self.schema = pl.Schema(
            {name: pl.String() if is_text(dtype) else wide_type(dtype) for name, dtype in self.types.items()}
        )
        self._words: list[str] = []

    def interpret(self, rule: pl.Expr) -> pl.Expr:
        """The rule, rewritten for the shards. It also adds to `alphabetical` and `by_order`."""
        self._words = tree.fold(rule, self._words_in)
        return tree.fold(rule, self._visit).expression

    def _words_in(self, operation: Operation, inputs: list[list[str]]) -> list[str]:
        if operation.name == "Literal":
            return Operand(operation.expression, self.schema).words
        return [word for words in inputs for word in words]

    def _visit(self, operation: Operation, inputs: list[Operand]) -> Operand:
        """Rewrite one operation, whose `inputs` have been rewritten already."""
        name, own = operation.name, Operand(operation.expression, self.schema, operation.name)
        if name == "Column":
            return Operand(own.expression, self.schema, name, levels=self.levels[own.reads[0]])
        self._require_plain(operation.other_columns if inputs else own.reads)
        if not inputs:
            return _as_text(_as_one_list(own))
        conditions, values = (inputs[:1], inputs[1:]) if name == "Ternary" else ([], inputs)
        refuse_pitfalls(self.who, name, values)
        levels = self._shared_levels(name, values)
        by_code = levels is not None and self._needs_codes(name, levels, values)
        if by_code or name not in _ON_TEXT:
            found = (operand.levels for operand in values if operand.levels is not None)
            self.by_order |= {each.column: each for each in found if not each.coded}
        if name == "Cast":
            self._require_numbers_to_cast(own, values[0])
        if levels is not None and by_code:
            values = [self._as_code(operand, levels) for operand in values]
        elif name == "Categorical":
            values = [self._as_category(operation, values[0]), *values[1:]]
        elif name not in _ON_TEXT:
            self._refuse_labels_in_functions(operation, own)
            values = self._with_codes_as_words(values) if name not in _CONTAINERS else values
            values = list(map(_as_enum, values))
        elif name != "Ternary":
            values = self._with_levels_as_numbers(name, self._with_codes_as_words(values))
        if name in tree.SUMS_AND_PRODUCTS:
            values = list(map(_widened, values))

        expression = operation.on([operand.expression for operand in (*conditions, *values)])
        if levels is not None and levels.kind == "ordered" and by_code and name in tree.EXTREMES:
            expression = levels.word(expression)
        expression = _with_nan_as_null(name, expression, inputs)
        result_levels = _result_levels(name, levels, inputs[len(conditions) :])
        result = Operand(expression, self.schema, name, tuple(inputs), result_levels)
        return result if name in _NEVER_CATEGORIES else _as_text(result)

    def _require_plain(self, reads: list[str]) -> None:
        """Refuse if a term that cannot be taken apart reads an ordered category or a column with value labels."""
        for read in reads:
            if (levels := self.levels.get(read)) is not None and levels.kind in ("ordered", "labels"):
                raise LagcurveError(
                    f"{self.who} reads {levels.column!r}, whose levels have an order, where that order would be "
                    f"lost: in a Python function that cannot be pickled, or for its type alone. Write the rule "
                    f"with plain Polars expressions, or compute it as a column of the data."
                )

    def _refuse_labels_in_functions(self, operation: Operation, own: Operand) -> None:
        for levels in (self.levels.get(read) for read in own.reads):
            if levels and levels.labels and (words := words_in_functions(operation, levels.labels)):
                raise LagcurveError(
                    f"{self.who} calls a Python function that names {listed(words)}, but it is handed the codes of "
                    f"{levels.column!r} and not their labels. Use the codes there, or compare the column with its "
                    f"labels outside the function."
                )

    def _require_numbers_to_cast(self, cast: Operand, operand: Operand) -> None:
        levels = operand.levels
        if levels is not None and levels.kind == "ordered" and levels.numbers is None and cast.is_number:
            raise LagcurveError(
                f"{self.who} casts {levels.column!r} to a number, but its levels are {listed(levels.order, 20)}. "
                f"Compare it with one of those, or use to_physical() for a level's place in the order."
            )

    def _as_category(self, operation: Operation, operand: Operand) -> Operand:
        """The input of a method under `.cat`, cast back to a category.

        It is refused if the method needs fixed levels.
        """
        if isinstance((operand := _as_enum(operand)).dtype, pl.Enum):
            return operand
        if not operand.is_text or operation.expression.meta.eq(operation.inputs[0].cat.physical()):
            raise LagcurveError(
                f"{self.who} uses .cat on {listed(operand.reads)}, which has no fixed levels. Compare "
                f"its values, or make it a pl.Enum."
            )
        return operand.with_expression(operand.expression.cast(pl.Categorical))

    def _shared_levels(self, operation: str, values: list[Operand]) -> Levels | None:
        """The levels by which an operation reads its operands: ordered ones first, then coded ones, then any.

        It is refused if it needs an order on which the operands disagree.
        """
        if (mixed := _mixed(values)) and (operation in _BY_ORDER or operation not in _ON_TEXT):
            raise LagcurveError(
                f"{self.who} mixes {mixed[0].column!r} with a column of other levels, and then needs their order. "
                f"Give both the same ordered levels, or cast the mix to pl.Enum or pl.String."
            )
        found = [operand.levels for operand in values if operand.levels is not None]
        ordered = [levels for levels in found if levels.kind == "ordered"]
        if operation in _BY_ORDER and any(levels != ordered[0] for levels in ordered):
            raise LagcurveError(
                f"{self.who} compares {listed(levels.column for levels in ordered)} by their order, "
                f"but they have different levels. Give them the same ordered levels."
            )
        return next(iter(ordered or [levels for levels in found if levels.coded] or found), None)

    def _needs_codes(self, operation: str, levels: Levels, values: list[Operand]) -> bool:
        """Whether the operation needs the levels' codes, or places in their order, instead of their words."""
        by_order = operation in _BY_ORDER
        if levels.coded:
            return (by_order or operation in tree.COMPARISONS) and any(operand.is_text for operand in values)
        if levels.kind == "ordered":
            if any(operand.is_number for operand in values):
                return by_order and levels.numbers is not None and not levels.numbers.is_sorted()
            return by_order or operation == "ToPhysical"
        if by_order and not any(operand.is_number for operand in values):
            self.alphabetical[levels.column] = levels
        return False

    def _as_code(self, operand: Operand, levels: Levels) -> Operand:
        """An operand as numbers on the scale of `levels`: codes, or positions in an ordered category."""
        is_cast_to_text = levels.coded and operand.operation == "Cast" and operand.is_text
        if is_cast_to_text and operand.inputs[0].levels == levels:
            raise self._computed_from_codes_error(operand)
        if (levels.coded and not operand.is_text) or operand.dtype == pl.Null:
            return operand.with_expression(operand.expression.cast(pl.Float64 if levels.coded else pl.Int64))
        # The words of another coded column, spelt out on the way here, mean that column's codes.
        if operand.levels is not None and operand.levels.coded and levels.coded:
            levels = operand.levels
        levels.require(self.who, [str(value) for value in operand.constants])
        if operand.dtype == pl.List:
            return operand.with_expression(operand.expression.list.eval(levels.code(pl.element())))
        return operand.with_expression(levels.code(operand.expression))

    def _with_codes_as_words(self, values: list[Operand]) -> list[Operand]:
        """The operands, with boolean and labelled columns turned into text if another operand has constant text.

        Polars would find true and 'yes' different, without an error.
        """
        words = [word for operand in values for word in operand.words]
        understood = []
        for operand in values:
            if words and (levels := operand.levels) and levels.coded and not operand.is_text:
                levels.require(self.who, words)
                operand = operand.with_expression(levels.as_words(operand.expression, [*self._words, *words]))
            elif words and operand.levels is None and self._is_computed_from_codes(operand, words):
                raise self._computed_from_codes_error(operand)
            understood.append(operand)
        return understood

    def _is_computed_from_codes(self, operand: Operand, words: list[str]) -> bool:
        """Whether an operand is computed from boolean or labelled columns alone, and one of `words` is their level."""
        coded = [levels for read in operand.reads if (levels := self.levels[read]) and levels.coded]
        if len(coded) < len(operand.reads) or (operand.is_text and operand.operation != "Cast"):
            return False
        return any(levels.knows(word) for levels in coded for word in words)

    def _computed_from_codes_error(self, operand: Operand) -> LagcurveError:
        return LagcurveError(
            f"{self.who} compares words with something computed from {listed(operand.reads)}, which is "
            f"read as true and false or as codes. Compare the column itself."
        )

    def _with_levels_as_numbers(self, operation: str, values: list[Operand]) -> list[Operand]:
        """Where a category meets a number, its levels are read as the numbers that they spell."""
        number = next((operand for operand in values if operand.is_number), None)
        if number is None or operation not in tree.COMPARISONS | tree.ARITHMETIC | tree.EXTREMES:
            return values
        understood = []
        for operand in values:
            if (levels := operand.levels) and levels.kind in ("ordered", "unordered") and operand.is_text:
                if levels.kind == "ordered" and levels.numbers is None:
                    levels.require(self.who, [str(value) for value in number.constants] or ["a number"])
                operand = operand.with_expression(operand.expression.cast(pl.Float64))
                if operation == "IsIn":
                    return [operand, number.with_expression(number.expression.cast(pl.List(pl.Float64)))]
            understood.append(operand)
        return understood


def _as_enum(operand: Operand) -> Operand:
    if operand.levels is None or operand.levels.kind != "ordered":
        return operand
    return operand.with_expression(operand.expression.cast(pl.Enum(operand.levels.order)))


def _as_one_list(operand: Operand) -> Operand:
    """A constant list as a scalar. Polars takes one such as `codes.implode()` for a column, which varies by row."""
    if operand.operation != "Literal" or operand.dtype != pl.List:
        return operand
    lists = pl.select(operand.expression).to_series()
    if len(lists) != 1 or operand.expression.meta.is_scalar():
        return operand
    return Operand(pl.lit(lists.to_list()[0], lists.dtype), operand.schema, operand.operation)


def _as_text(operand: Operand) -> Operand:
    """An enum that a rule makes, as text with ordered levels, so that it can meet the shards' own categories."""
    if not isinstance(operand.dtype, pl.Enum):
        return operand
    levels = Levels.of(next(iter(operand.reads), "a constant"), operand.dtype, None)
    return replace(operand, expression=operand.expression.cast(pl.String), levels=levels)


def _widened(operand: Operand) -> Operand:
    """An integer operand in a type that does not wrap around.

    A count of conditions, a month or a length is a small integer too. Constants take their neighbours' type.
    """
    if operand.reads and wide_type(operand.dtype) != operand.dtype:
        return operand.with_expression(operand.expression.cast(wide_type(operand.dtype)))
    return operand


def _with_nan_as_null(operation: str, expression: pl.Expr, inputs: list[Operand]) -> pl.Expr:
    """Rewrite a test for NaN on a column, whose NaN has become null on the shards."""
    if operation in _WHEN_MISSING and inputs[0].operation == "Column":
        return expression.fill_null(_WHEN_MISSING[operation])
    # This is how Polars writes the condition of fill_nan.
    if operation == "Or" and [operand.operation for operand in inputs] == ["IsNotNan", "IsNull"]:
        first, second = (operand.inputs[0] for operand in inputs)
        if first.operation == "Column" and first.expression.meta.eq(second.expression):
            return inputs[0].expression
    return expression


def _result_levels(operation: str, shared: Levels | None, values: list[Operand]) -> Levels | None:
    """The levels of a result that passes on its inputs' values. As in Polars, a mix with plain text has no order."""
    if shared is None or (operation not in tree.CHOICES and operation != "Replace"):
        return None
    found = [operand.levels for operand in values if operand.levels is not None]
    if shared.kind == "ordered":
        if any(levels != shared and levels.kind not in ("text", "diluted") for levels in found):
            return Levels(shared.column, "mixed")
        texts = (each for each in values if each.is_text and each.levels != shared)
        if names := [name for each in texts for name in sorted(tree.names_in_value(each.expression))]:
            return Levels(names[0], "diluted")
    if all(levels == found[0] or (levels.coded and found[0].coded) for levels in found):
        return shared
    return next(iter(_mixed(values)), None)


def _mixed(values: list[Operand]) -> list[Levels]:
    return [each.levels for each in values if each.levels is not None and each.levels.kind == "mixed"]
