"""Whether a value is a function of a unit's present or later treatment, and not of its past alone.

Rows of one step and one past treatment form a stratum. What is computed from the past is constant in a stratum. What
is computed from the rest of the path varies in it, but never between rows that agree in that rest. A covariate varies
between those too, however strongly it predicts treatment.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lagcurve.arrays import Array, Flags
from lagcurve.panel.lint.functional_dependence import FEWEST_BREAKS

OWN = "the row's own"
_STRAY_BREAKS = 0.02
"""As a share of the breaks that chance would give: what a few mistyped cells may cause."""


@dataclass(frozen=True)
class _Aspect:
    """Of the treatment from a row on. `left` and `right` pair rows of one stratum that agree in it."""

    name: str
    strata: Array
    rows: Array
    left: Array
    right: Array
    sources: Array
    """Rows with the same source are not independent evidence."""
    most_evidence: float = np.inf

    @staticmethod
    def of(
        name: str, strata: Array, key: Array, among: Flags, sources: Array, most_evidence: float = np.inf
    ) -> "_Aspect":
        rows = np.flatnonzero(among)
        rows = rows[np.lexsort((sources[rows], key[rows], strata[rows]))]
        left, right = rows[:-1], rows[1:]
        alike = (strata[left] == strata[right]) & (key[left] == key[right])
        return _Aspect(name, strata, rows, left[alike], right[alike], sources, most_evidence)

    def decides(self, values: Array, stray_share: float) -> bool:
        agree = values[self.left] == values[self.right]
        if (breaks := np.count_nonzero(~agree)) > stray_share * len(agree):
            return False
        chance = np.zeros(len(values))
        cells, strata = _numbered(self.strata[self.rows], values[self.rows]), self.strata[self.rows]
        chance[self.rows] = 1 - np.bincount(cells)[cells] / np.bincount(strata)[strata]
        agreeing = self.right[agree & (self.sources[self.left] != self.sources[self.right])]
        agreeing = agreeing[np.argsort(-chance[agreeing], kind="stable")]
        _, firsts = np.unique(_numbered(self.sources[agreeing], values[agreeing]), return_index=True)
        by_value = np.bincount(values[agreeing[firsts]], chance[agreeing[firsts]], 1)
        # One value alone shows only that something is needed for treatment, as an indication is.
        evidence = min(by_value.sum() - by_value.max(), self.most_evidence)
        return bool(evidence >= FEWEST_BREAKS and breaks <= stray_share * evidence)


@dataclass(frozen=True)
class Paths:
    """Arrays over all the rows of some units, in order of unit and step."""

    units: Array
    """Numbered from 0."""
    clusters: Array
    steps: Array
    codes: Array
    """The treatment, as a whole number from 0."""
    open_rows: Flags
    """Those whose treatment is a decision that the curve may depend on."""
    changes_after: Flags
    """The last rows after which treatment changes, on a row that was kept only for its outcome."""

    def computed_from(self, values: Array) -> str | None:
        """The aspect of treatment that decides the values, which are whole numbers from 0."""
        stray_share = _STRAY_BREAKS if self._has_later_choices else 0.0
        return next((each.name for each in self._aspects if each.decides(values, stray_share)), None)

    def follows_from_the_past(self, values: Array) -> bool:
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
        """Each row's stratum."""
        past = self.steps.astype(np.int64)
        for rows in self._by_age[1:]:
            past[rows] = past.max() + 1 + _numbered(past[rows - 1], self.codes[rows - 1])
        return past

    @cached_property
    def _by_age(self) -> list[Array]:
        ages = np.arange(len(self.units)) - np.flatnonzero(self._first)[self.units]
        order = np.argsort(ages, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(ages[order])) + 1)

    @cached_property
    def _has_later_choices(self) -> bool:
        later = self.open_rows & ~self._first
        return len(np.unique(_numbered(self._past[later], self.codes[later]))) > len(
            np.unique(self._past[later])
        )

    @cached_property
    def _judged(self) -> Flags:
        """A first row's past is unknown, and a flag for earlier use may all but equal its treatment."""
        return self.open_rows & ~self._first if self._has_later_choices else self.open_rows

    @cached_property
    def _same_past(self) -> _Aspect:
        return _Aspect.of("", self._past, np.zeros(len(self.units), int), self._judged, self.units)

    @cached_property
    def _aspects(self) -> list[_Aspect]:
        past, judged, units, codes = self._past, self._judged, self.units, self.codes
        rows, last = np.arange(len(units)), np.roll(self._first, -1)
        changes = (codes != self._before) & ~self._first
        # In a long table few units share their whole past.
        recent = _numbered(self.steps, self._before, np.roll(changes, 1) & ~self._first)
        aspects = [_Aspect.of(OWN, strata, codes, judged, rows) for strata in (past, recent)]
        if not self._has_later_choices:
            return aspects
        two_rows = _numbered(codes, np.roll(codes, -1))
        aspects += [
            _Aspect.of("the next row's", strata, two_rows, judged & ~last, rows) for strata in (past, recent)
        ]
        ends = np.flatnonzero(last)[units]
        next_change = np.minimum.accumulate(np.where(changes, rows, len(rows))[::-1])[::-1].clip(max=ends + 1)
        at_the_end = self.changes_after[ends]
        will_change, with_length = (next_change <= ends) | at_the_end, _numbered(past, self.steps[ends])
        totals = _numbered(np.bincount(units, codes)[units], np.where(at_the_end, codes[ends], -1))
        whole = _numbered(past[ends], codes[ends], at_the_end)
        return [
            *aspects,
            _Aspect.of("the unit's later", past, will_change, judged, units, self._near_misses(changes)),
            *(
                _Aspect.of("the unit's later", strata, key, judged & will_change, self.clusters)
                for strata, key in ((past, next_change - rows), (with_length, totals), (with_length, whole))
            ),
        ]

    def _near_misses(self, changes: Flags) -> int:
        """The units that only just changed treatment: for one row, or as late as any did.

        If those are few, nearly all who could be treated were, and a column that says who could be is no different
        from one that says who was.
        """
        changers, firsts = np.unique(self.units[changes], return_index=True)
        when = self.steps[changes][firsts]
        away = np.bincount(self.units, self.codes != self.codes[self._first][self.units])[changers]
        only_at_the_end = np.setdiff1d(self.units[self.changes_after], changers)
        if len(only_at_the_end):
            return len(only_at_the_end)
        return int(np.count_nonzero((away == 1) | (when == when.max(initial=0))))


def _numbered(*keys: Array) -> Array:
    """A number from 0 for each combination of the keys."""
    numbers = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        key = key.astype(np.int64) - int(key.min(initial=0))
        numbers = np.unique(numbers * (key.max(initial=0) + 1) + key, return_inverse=True)[1]
    return numbers
