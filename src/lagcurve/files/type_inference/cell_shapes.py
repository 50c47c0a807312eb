"""What the cells of a column look like in a clean delimited file. Plain numbers need no further tests."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Flag, auto

import polars as pl


class Shape(Flag):
    """The kinds of cell in a delimited file. A column's shape is the union of its cells'."""

    INTEGER = auto()
    LONG = auto()
    """More digits than a float holds exactly."""
    POINT_ZERO = auto()
    """A whole number written like 12.0."""
    FRACTION = auto()
    EMPTY = auto()
    NA = auto()
    TEXT = auto()
    """Anything else, such as a quoted number or one with a leading zero."""
    PADDED = auto()
    """Text that may have spaces around it."""

    @property
    def dtype(self) -> pl.DataType:
        """The type that Polars is to parse a column of plain numbers as."""
        return pl.Float64() if self & (Shape.POINT_ZERO | Shape.FRACTION) else pl.Int64()


UNKNOWN = Shape.TEXT | Shape.PADDED
"""The shape assumed of a column whose bytes were not scanned, which allows no shortcut."""


@dataclass(frozen=True)
class CleanScan:
    """A delimited file whose lines are all regular, with the shape of each column."""

    shapes: tuple[Shape, ...]
    scan: Callable[..., pl.LazyFrame]
    """`pl.scan_csv`, with all its arguments but the types."""

    def with_numbers(self, types: Mapping[int, pl.DataType]) -> pl.LazyFrame:
        """The file with the columns at these positions parsed by the reader, which is faster than by way of text."""
        schema = {str(index): types.get(index, pl.String()) for index in range(len(self.shapes))}
        missing = {str(index): "NA" for index in types if Shape.NA in self.shapes[index]}
        return self.scan(schema=schema, null_values=missing or None)
