"""Give a rule the meaning that it has on the user's own table.

On the shards categories are plain text and NaN is null, and Polars knows nothing of value labels. It also lets
small and unsigned integers wrap around. Each operation that would notice is rewritten.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import polars as pl

from lagcurve.errors import LagcurveError, listed
from lagcurve.files.columns import is_text
from lagcurve.policies import tree
from lagcurve.policies.levels import Levels
from lagcurve.policies.operands import Operand
from lagcurve.policies.pitfalls import refuse_pitfalls
from lagcurve.policies.tree import Operation

_WHEN_MISSING = {"IsNan": True, "IsNotNan": False, "IsFinite": False}


def wide_type(dtype: pl.DataType) -> pl.DataType:
    """A type for the same values in which a rule's arithmetic does not wrap around."""
    if not dtype.is_integer():
        return dtype
    return pl.Int128() if dtype in (pl.UInt64, pl.Int128, pl.UInt128) else pl.Int64()


@dataclass
class Interpreter:
    """For the rules of one policy, or of eligibility."""

    who: str
    """How messages name the rules, as in "Policy 'always'"."""
    types: Mapping[str, pl.DataType]
    """In the user's table, of each name that the rules read."""
    levels: Mapping[str, Levels | None]
    alphabetical: dict[str, Levels] = field(default_factory=dict)
    """The columns without an order that the rules were found to compare by < or >."""

    def __post_init__(self) -> None:
        self.schema = pl.Schema(
            {name: pl.String() if is_text(dtype) else wide_type(dtype) for name, dtype in self.types.items()}
        )
        self._words: list[str] = []

    def interpret(self, rule: pl.Expr) -> pl.Expr:
        self._words = tree.fold(rule, self._words_in)
        return tree.fold(rule, self._visit).expression

    def _words_in(self, operation: Operation, inputs: list[list[str]]) -> list[str]:
        if operation.name == "Literal":
            return Operand(operation.expression, self.schema).words
        return [word for words in inputs for word in words]

    def _visit(self, operation: Operation, inputs: list[Operand]) -> Operand:
        name, own = operation.name, Operand(operation.expression, self.schema, operation.name)
        if name == "Column":
            return Operand(own.expression, self.schema, name, levels=self.levels[own.reads[0]])
        if not inputs:
            self._require_plain(own)
            return own
        conditions, values = (inputs[:1], inputs[1:]) if name == "Ternary" else ([], inputs)
        refuse_pitfalls(self.who, name, values)
        levels = self._shared_levels(name, values)
        by_place = levels is not None and self._goes_by_code(name, levels, values)
        if levels is not None and by_place:
            values = [self._as_code(operand, levels) for operand in values]
        elif name == "Categorical":
            values = [self._as_category(operation, values[0]), *values[1:]]
        elif name in tree.CONTAINERS and not any(operand.dtype.is_nested() for operand in values):
            values = list(map(_with_its_order, values))
        elif name != "Ternary":
            values = self._with_numbers_understood(name, self._with_words_understood(values))
        if name in tree.SUMS_AND_PRODUCTS:
            values = list(map(_widened, values))

        expression = operation.on([operand.expression for operand in (*conditions, *values)])
        if levels is not None and levels.kind == "ordered" and by_place and name in tree.EXTREMES:
            expression = levels.word(expression)
        expression = _with_nan_as_null(name, expression, inputs)
        passed_on = levels if _passes_on(name, inputs[len(conditions) :]) else None
        return Operand(expression, self.schema, name, tuple(inputs), passed_on)

    def _require_plain(self, operand: Operand) -> None:
        """A term that cannot be taken apart may not read a column whose words need care."""
        for read in operand.reads:
            if (levels := self.levels[read]) is not None and levels.kind in ("ordered", "labels"):
                raise LagcurveError(
                    f"{self.who} reads {levels.column!r}, whose levels have an order, in a rule that "
                    f"calls a Python function. Write the rule with Polars expressions alone."
                )

    def _as_category(self, operation: Operation, operand: Operand) -> Operand:
        """The input of a method under `.cat`."""
        if isinstance((operand := _with_its_order(operand)).dtype, pl.Enum):
            return operand
        if not operand.is_text or operation.expression.meta.eq(operation.inputs[0].cat.physical()):
            raise LagcurveError(
                f"{self.who} uses .cat on {listed(operand.reads)}, which has no fixed levels. Compare "
                f"its values, or make it a pl.Enum."
            )
        return operand.becoming(operand.expression.cast(pl.Categorical))

    def _shared_levels(self, operation: str, values: list[Operand]) -> Levels | None:
        found = [operand.levels for operand in values if operand.levels is not None]
        ordered = [levels for levels in found if levels.kind == "ordered"]
        if operation in tree.ORDERINGS | tree.EXTREMES and any(levels != ordered[0] for levels in ordered):
            raise LagcurveError(
                f"{self.who} compares {listed(levels.column for levels in ordered)} by their order, "
                f"but they have different levels. Give them the same ordered levels."
            )
        return next(iter(ordered or [levels for levels in found if levels.coded] or found), None)

    def _goes_by_code(self, operation: str, levels: Levels, values: list[Operand]) -> bool:
        """Whether the operation needs the levels' codes, or places in their order, instead of their words."""
        by_order = operation in tree.ORDERINGS | tree.EXTREMES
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
        if (
            levels.coded
            and operand.operation == "Cast"
            and operand.is_text
            and operand.inputs[0].levels == levels
        ):
            raise self._hidden_code(operand)
        if (levels.coded and not operand.is_text) or operand.dtype == pl.Null:
            return operand.becoming(operand.expression.cast(pl.Float64 if levels.coded else pl.Int64))
        # The words of another coded column, spelt out on the way here, mean that column's codes.
        levels = (
            operand.levels if operand.levels is not None and operand.levels.coded and levels.coded else levels
        )
        levels.require(self.who, [str(value) for value in operand.constants])
        if operand.dtype == pl.List:
            return operand.becoming(operand.expression.list.eval(levels.code(pl.element())))
        return operand.becoming(levels.code(operand.expression))

    def _with_words_understood(self, values: list[Operand]) -> list[Operand]:
        """Spell out coded columns that meet words. Polars finds true and 'yes' different, and says nothing."""
        words = [word for operand in values for word in operand.words]
        understood = []
        for operand in values:
            if words and operand.levels is not None and operand.levels.coded and not operand.is_text:
                operand.levels.require(self.who, words)
                operand = operand.becoming(operand.levels.spelt(operand.expression, [*self._words, *words]))
            elif words and operand.levels is None and self._hides_a_code(operand, words):
                raise self._hidden_code(operand)
            understood.append(operand)
        return understood

    def _hides_a_code(self, operand: Operand, words: list[str]) -> bool:
        coded = [
            levels for read in operand.reads if (levels := self.levels[read]) is not None and levels.coded
        ]
        if len(coded) < len(operand.reads) or (operand.is_text and operand.operation != "Cast"):
            return False
        return any(levels.knows(word) for levels in coded for word in words)

    def _hidden_code(self, operand: Operand) -> LagcurveError:
        return LagcurveError(
            f"{self.who} compares words with something computed from {listed(operand.reads)}, which is "
            f"read as true and false or as codes. Compare the column itself."
        )

    def _with_numbers_understood(self, operation: str, values: list[Operand]) -> list[Operand]:
        """Where a category meets a number, its levels are read as the numbers that they spell."""
        number = next((operand for operand in values if operand.is_number), None)
        if number is None or operation not in tree.COMPARISONS | tree.ARITHMETIC | tree.EXTREMES:
            return values
        understood = []
        for operand in values:
            if (
                operand.levels is not None
                and operand.levels.kind in ("ordered", "unordered")
                and operand.is_text
            ):
                if operand.levels.kind == "ordered" and operand.levels.numbers is None:
                    operand.levels.require(
                        self.who, [str(value) for value in number.constants] or ["a number"]
                    )
                operand = operand.becoming(operand.expression.cast(pl.Float64))
                if operation == "IsIn":
                    return [operand, number.becoming(number.expression.cast(pl.List(pl.Float64)))]
            understood.append(operand)
        return understood


def _with_its_order(operand: Operand) -> Operand:
    if operand.levels is None or operand.levels.kind != "ordered":
        return operand
    return operand.becoming(operand.expression.cast(pl.Enum(operand.levels.order)))


def _widened(operand: Operand) -> Operand:
    """A count of conditions, a month or a length is a small integer too. Constants take their neighbours' type."""
    if operand.reads and wide_type(operand.dtype) != operand.dtype:
        return operand.becoming(operand.expression.cast(wide_type(operand.dtype)))
    return operand


def _with_nan_as_null(operation: str, expression: pl.Expr, inputs: list[Operand]) -> pl.Expr:
    if operation in _WHEN_MISSING and inputs[0].operation == "Column":
        return expression.fill_null(_WHEN_MISSING[operation])
    # This is how Polars writes the condition of fill_nan.
    if operation == "Or" and [operand.operation for operand in inputs] == ["IsNotNan", "IsNull"]:
        first, second = (operand.inputs[0].expression for operand in inputs)
        if first.meta.is_column() and first.meta.eq(second):
            return inputs[0].expression
    return expression


def _passes_on(operation: str, values: list[Operand]) -> bool:
    """Whether the result has the levels of its inputs. As in Polars, a mix with plain text is plain text."""
    if operation not in tree.CHOICES and operation != "Replace":
        return False
    found = [operand.levels for operand in values if operand.levels is not None]
    return all(levels == found[0] or (levels.coded and found[0].coded) for levels in found)
