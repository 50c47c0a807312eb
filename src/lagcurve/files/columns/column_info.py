"""What reading a table showed about its columns. It matters only for those that an analysis uses."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from lagcurve.errors import LagcurveError, Messages
from lagcurve.files.columns.provenance import Provenance

TRUTHS = dict.fromkeys(("yes", "true", "y", "t"), True) | dict.fromkeys(("no", "false", "n", "f"), False)
"""The words that are read as booleans, in any letter case."""


@dataclass
class ColumnInfo:
    """Value labels, categories and messages from reading a table, by column."""

    problems: dict[str, str] = field(default_factory=dict)
    """For each column that cannot be used, the message with which it is refused if an analysis uses it."""
    incomplete: set[str] = field(default_factory=set, repr=False)
    """The ids and times whose only problem is that some are missing."""
    warnings: dict[str, str] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)
    labels: dict[str, dict[str, float]] = field(default_factory=dict)
    """For each column that is read as its labelled codes, as from Stata or SPSS, the code of each value label."""
    categories: set[str] = field(default_factory=set, repr=False)
    """Columns that the user has declared to be categories."""
    levels: dict[str, tuple[object, ...]] = field(default_factory=dict)
    """The sorted levels of each category of numbers or dates. Rules see its values; models see indicators."""
    headers: tuple[str, ...] = ()
    """The columns whose names may be given in another letter case or spacing."""
    provenance: Provenance = field(default_factory=Provenance, repr=False)

    def require_usable(self, names: Iterable[str]) -> None:
        for name in names:
            if name in self.problems:
                raise LagcurveError(self.problems[name])

    def tell(self, names: Iterable[str], messages: Messages) -> None:
        """Pass on the warnings and notes about these columns."""
        for name in names:
            if name in self.warnings:
                messages.warn(self.warnings[name])
            if name in self.notes:
                messages.note(self.notes[name])

    def column(self, name: str) -> str:
        """The header that `name` matches but for letter case and spacing, or else `name` itself."""
        return matching(name, self.headers)


def folded(name: str) -> str:
    """A name without differences of letter case, spacing, underscores or Unicode form."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).strip()).casefold()


def matching(name: str, known: Collection[str]) -> str:
    """The one known name that equals `name` but for letter case and spacing, or else `name` itself."""
    if name in known:
        return name
    key = folded(name)
    alike = [other for other in known if folded(other) == key]
    return alike[0] if len(alike) == 1 else name
