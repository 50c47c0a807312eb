"""The expressions that lead from one diagonal to the next, against plain Python."""

import numpy as np
import polars as pl
from hypothesis import given
from hypothesis import strategies as st

from lagcurve.estimators.recursion import bookkeeping
from lagcurve.panel.schema import within
from lagcurve.panel.schema.scope import Scope

some_steps = st.sets(st.integers(0, 7), min_size=1).map(sorted).map(tuple)


@given(some_steps, some_steps)
def test_a_diagonal_holds_the_rows_between_each_time_zero_and_its_outcomes(starts, leads):
    scope = Scope(pl.int_range(leads[-1] + 1, eager=True), leads, starts)
    expected = {}
    for start in starts:
        for outcome in (start + lead for lead in leads):
            for step in range(start, outcome + 1):
                expected.setdefault(outcome - step, set()).add(step)
    assert {lead: set(bookkeeping.diagonal_steps(scope, lead)) for lead in expected} == expected


@given(
    st.lists(st.tuples(st.integers(1, 5), st.booleans()), min_size=1, max_size=8),
    st.integers(0, 3),
    st.sampled_from([0.0, 1.0]),
)
def test_the_shift_finds_the_units_own_next_row_or_what_its_end_passes_on(units, first_step, after_event):
    rows = sorted((step, unit) for unit, (length, _) in enumerate(units) for step in range(length))
    events = [units[unit][1] and step == units[unit][0] - 1 for step, unit in rows]
    successors = [rows.index((step + 1, unit)) if (step + 1, unit) in rows else -1 for step, unit in rows]
    own = [position for position, (step, _) in enumerate(rows) if step >= first_step]
    later = [row for row in rows if row[0] > first_step]

    def value(state, step, unit):
        return 2.0 + 100 * state + 10 * step + unit

    found = bookkeeping.shifted(
        bookkeeping.links(np.array(successors, np.int32)[own], np.array(events)[own]),
        [np.array([value(state, *row) for row in later], float) for state in (0, 1)],
        len(rows) - len(later),
        after_event,
    )
    assert found.rows() == [
        tuple(
            value(state, rows[row][0] + 1, rows[row][1])
            if successors[row] >= 0
            else after_event * events[row]
            for state in (0, 1)
        )
        for row in own
    ]


@given(st.lists(st.lists(st.none() | st.booleans(), min_size=1, max_size=6), min_size=1, max_size=6))
def test_since_counts_from_the_first_row_on_which_it_held_within_each_unit(units):
    rows = [(unit, held) for unit, conditions in enumerate(units) for held in conditions]
    table = pl.DataFrame(rows, {within.UNIT: pl.Int64, "held": pl.Boolean}, orient="row")
    expected = [
        step - conditions.index(True) if True in conditions[: step + 1] else None
        for conditions in units
        for step in range(len(conditions))
    ]
    assert table.select(within.since_first(pl.col("held"))).to_series().to_list() == expected
