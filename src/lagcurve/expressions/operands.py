"""A part of a rule, with what is known of it before any row is read."""

from dataclasses import dataclass
from functools import cached_property

import polars as pl

from lagcurve.expressions.category_levels import Levels
from lagcurve.files.columns.names import is_text


@dataclass(frozen=True, eq=False)
class Operand:
    """A sub-expression of a rule, with its type, the columns that it reads and its category levels."""

    expression: pl.Expr
    schema: pl.Schema
    """The types of the columns that the rule reads, as they will be on the shards."""
    operation: str = ""
    """Polars' name for the outermost operation, such as "Column" or "Gt". Empty after `with_expression`."""
    inputs: tuple["Operand", ...] = ()
    levels: Levels | None = None
    """The levels of the column whose values the operand passes on, if there is one."""

    def with_expression(self, expression: pl.Expr) -> "Operand":
        return Operand(expression, self.schema)

    @cached_property
    def dtype(self) -> pl.DataType:
        """The operand's type.

        It is unknown for a list's element, or if Polars rejects the term, as it will again later.
        """
        try:
            return pl.LazyFrame(schema=self.schema).select(self.expression).collect_schema().dtypes()[0]
        except (pl.exceptions.PolarsError, IndexError):
            return pl.Unknown()

    @property
    def is_text(self) -> bool:
        return is_text(self._item_type)

    @property
    def is_number(self) -> bool:
        return self._item_type.is_numeric()

    @property
    def _item_type(self) -> pl.DataType:
        if isinstance(self.dtype, pl.List) and not self.reads:
            return pl.Series(dtype=self.dtype.inner).dtype
        return self.dtype

    @cached_property
    def reads(self) -> list[str]:
        return list(dict.fromkeys(self.expression.meta.root_names()))

    @cached_property
    def constants(self) -> list[object]:
        """The value of a constant, or the values of a constant list."""
        if self.reads:
            return []
        try:
            values = pl.select(self.expression).to_series()
        except pl.exceptions.PolarsError:
            return []
        return (values.explode() if values.dtype == pl.List else values).drop_nulls().to_list()

    @property
    def words(self) -> list[str]:
        """The `constants` that are text."""
        return [value for value in self.constants if isinstance(value, str)]
