"""Test whether a column is a function of a unit's present or later treatment, and not of its past treatment alone.

Rows with the same step and treatment history form a stratum. A function of past treatment is constant in a stratum. A
function of present or later treatment varies in it, but never between rows that also agree in that treatment. A true
covariate varies between such rows too, however strongly it predicts treatment.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lagcurve.arrays import Array, Flags
from lagcurve.panel.lint.functional_dependence import FEWEST_BREAKS

OWN = "the row's own"
"""The result of `TreatmentPaths.computed_from` for a function of the row's own treatment."""
_STRAY_BREAKS = 0.02
"""The breaks allowed for mistyped cells, as a share of those that chance would give.

A break is a pair of rows that agree in treatment and differ in the value.
"""


@dataclass(frozen=True)
class _Feature:
    """One feature of the treatment from a row on, such as its next value or the time until it changes.

    `left` and `right` pair the rows of one stratum that agree in the feature.
    """

    name: str
    strata: Array
    rows: Array
    left: Array
    right: Array
    sources: Array
    """Each row's independent source, such as its unit or cluster. Rows that share one count once as evidence."""
    most_evidence: float = np.inf
    """A cap on the evidence that `decides` counts, in pairs of rows that chance would have made differ."""

    @staticmethod
    def of(
        name: str, strata: Array, key: Array, among: Flags, sources: Array, most_evidence: float = np.inf
    ) -> "_Feature":
        rows = np.flatnonzero(among)
        rows = rows[np.lexsort((sources[rows], key[rows], strata[rows]))]
        left, right = rows[:-1], rows[1:]
        alike = (strata[left] == strata[right]) & (key[left] == key[right])
        return _Feature(name, strata, rows, left[alike], right[alike], sources, most_evidence)

    def decides(self, values: Array, stray_share: float) -> bool:
        """Whether the values are a function of this feature within strata, on more pairs than chance would explain."""
        agree = values[self.left] == values[self.right]
        if (breaks := np.count_nonzero(~agree)) > stray_share * len(agree):
            return False
        chance = np.zeros(len(values))
        cells, strata = _group_ids(self.strata[self.rows], values[self.rows]), self.strata[self.rows]
        chance[self.rows] = 1 - np.bincount(cells)[cells] / np.bincount(strata)[strata]
        agreeing = self.right[agree & (self.sources[self.left] != self.sources[self.right])]
        agreeing = agreeing[np.argsort(-chance[agreeing], kind="stable")]
        _, firsts = np.unique(_group_ids(self.sources[agreeing], values[agreeing]), return_index=True)
        by_value = np.bincount(values[agreeing[firsts]], chance[agreeing[firsts]], 1)
        # One value alone shows only that something is needed for treatment, as an indication is.
        evidence = min(by_value.sum() - by_value.max(), self.most_evidence)
        return bool(evidence >= FEWEST_BREAKS and breaks <= stray_share * evidence)


@dataclass(frozen=True)
class TreatmentPaths:
    """The treatment histories of some units, as arrays over their rows in order of unit and step."""

    units: Array
    """Each row's unit, numbered from 0."""
    clusters: Array
    steps: Array
    codes: Array
    """The treatment, as a whole number from 0."""
    decision_rows: Flags
    """Marks the rows whose treatment is a decision that the curve may depend on."""
    changes_after: Flags
    """Marks a unit's last row if treatment changes after it, on a row that was kept only for its outcome."""

    def computed_from(self, values: Array) -> str | None:
        """Words for the treatment that determines the values, such as "the next row's", or None if none does.

        `values` has a whole number from 0 for each row.
        """
        stray_share = _STRAY_BREAKS if self._has_later_choices else 0.0
        return next((each.name for each in self._features if each.decides(values, stray_share)), None)

    def follows_from_the_past(self, values: Array) -> bool:
        """Whether the values agree on all rows with the same step and past treatment, if enough rows share those."""
        pairs = self._same_past
        return 10 * len(pairs.left) >= len(pairs.rows) and bool(
            (values[pairs.left] == values[pairs.right]).all()
        )

    @cached_property
    def _first(self) -> Flags:
        return np.diff(self.units, prepend=-1) != 0

    @cached_property
    def _before(self) -> Array:
        return np.where(self._first, -1, np.roll(self.codes, 1))

    @cached_property
    def _past(self) -> Array:
        """Each row's stratum, which it shares with the rows of the same step and treatment history."""
        past = self.steps.astype(np.int64)
        for rows in self._by_age[1:]:
            past[rows] = past.max() + 1 + _group_ids(past[rows - 1], self.codes[rows - 1])
        return past

    @cached_property
    def _by_age(self) -> list[Array]:
        """The positions of the units' first rows, of their second rows, and so on."""
        ages = np.arange(len(self.units)) - np.flatnonzero(self._first)[self.units]
        order = np.argsort(ages, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(ages[order])) + 1)

    @cached_property
    def _has_later_choices(self) -> bool:
        """Whether, after units' first rows, any rows with the same treatment history differ in treatment."""
        later = self.decision_rows & ~self._first
        past = self._past[later]
        return len(np.unique(_group_ids(past, self.codes[later]))) > len(np.unique(past))

    @cached_property
    def _tested_rows(self) -> Flags:
        """Marks the rows to test: the decisions, without first rows if there are later ones that vary.

        A first row's past is unknown, and a flag for earlier use may all but equal its treatment.
        """
        return self.decision_rows & ~self._first if self._has_later_choices else self.decision_rows

    @cached_property
    def _same_past(self) -> _Feature:
        return _Feature.of("", self._past, np.zeros(len(self.units), int), self._tested_rows, self.units)

    @cached_property
    def _features(self) -> list[_Feature]:
        past, judged, units, codes = self._past, self._tested_rows, self.units, self.codes
        rows, last = np.arange(len(units)), np.roll(self._first, -1)
        changes = (codes != self._before) & ~self._first
        # In a long table few units share their whole past.
        recent = _group_ids(self.steps, self._before, np.roll(changes, 1) & ~self._first)
        features = [_Feature.of(OWN, strata, codes, judged, rows) for strata in (past, recent)]
        if not self._has_later_choices:
            return features
        two_rows = _group_ids(codes, np.roll(codes, -1))
        features += [
            _Feature.of("the next row's", strata, two_rows, judged & ~last, rows) for strata in (past, recent)
        ]
        ends = np.flatnonzero(last)[units]
        next_change = np.minimum.accumulate(np.where(changes, rows, len(rows))[::-1])[::-1].clip(max=ends + 1)
        at_the_end = self.changes_after[ends]
        will_change, with_length = (next_change <= ends) | at_the_end, _group_ids(past, self.steps[ends])
        totals = _group_ids(np.bincount(units, codes)[units], np.where(at_the_end, codes[ends], -1))
        whole = _group_ids(past[ends], codes[ends], at_the_end)
        return [
            *features,
            _Feature.of(
                "the unit's later", past, will_change, judged, units, self._units_that_barely_changed(changes)
            ),
            *(
                _Feature.of("the unit's later", strata, key, judged & will_change, self.clusters)
                for strata, key in ((past, next_change - rows), (with_length, totals), (with_length, whole))
            ),
        ]

    def _units_that_barely_changed(self, changes: Flags) -> int:
        """The number of units that only just changed treatment: for one row, or as late as any did.

        If those are few, nearly all who could be treated were. A column that marks who could be treated then cannot be
        told from one that marks who was.
        """
        changers, firsts = np.unique(self.units[changes], return_index=True)
        when = self.steps[changes][firsts]
        away = np.bincount(self.units, self.codes != self.codes[self._first][self.units])[changers]
        only_at_the_end = np.setdiff1d(self.units[self.changes_after], changers)
        if len(only_at_the_end):
            return len(only_at_the_end)
        return int(np.count_nonzero((away == 1) | (when == when.max(initial=0))))


def _group_ids(*keys: Array) -> Array:
    """A number from 0 for each combination of the keys."""
    numbers = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        key = key.astype(np.int64) - int(key.min(initial=0))
        numbers = np.unique(numbers * (key.max(initial=0) + 1) + key, return_inverse=True)[1]
    return numbers
