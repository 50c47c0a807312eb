"""The queries that lead from one diagonal to the next, against plain Python."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import polars as pl
from hypothesis import given
from hypothesis import strategies as st

from lagcurve.engine.storage.store import MemoryShard
from lagcurve.estimators.methods.registry import method_for
from lagcurve.estimators.recursion import bookkeeping
from lagcurve.estimators.recursion.diagonal import diagonals
from lagcurve.estimators.setup.arms import Arm
from lagcurve.estimators.setup.observation import ObservationFlags, Responses
from lagcurve.estimators.setup.settings import Settings
from lagcurve.learners.registry import choose
from lagcurve.learners.regression.matrix import Layout
from lagcurve.panel.rows.indicators import RESPONSE
from lagcurve.panel.schema import within
from lagcurve.panel.schema.scope import Scope
from lagcurve.shard_keys import EVENT_LINK, LINKS, TRIALS

some_steps = st.sets(st.integers(0, 4), min_size=1).map(sorted).map(tuple)
some_units = st.lists(st.tuples(st.integers(0, 3), st.integers(1, 9), st.booleans()), min_size=1, max_size=8)
"""Each unit's first step, its number of rows, and whether the event ends it."""


def diagonals_of(starts, leads):
    """For two arms that leave treatment alone."""
    scope = Scope(pl.int_range(leads[-1] + 1, eager=True), leads, starts)
    facts = SimpleNamespace(
        scope=scope,
        steps_with=lambda _: (),
        range_of=lambda _: (0, 1),
        outcome_type="survival",
        bounded=True,
        treatment_is_continuous=False,
    )
    layout, arms = Layout("rows", starts[-1] + leads[-1] + 1, 1, False, 0), [Arm.natural(scope.periods)] * 2
    settings = Settings(choose("linear"), method_for("sdr"))
    shared = {"batch": SimpleNamespace(outcomes=[None]), "flags": ObservationFlags()}
    return diagonals(
        SimpleNamespace(arms=arms, layout=layout, facts=facts, settings=settings, **shared),
        facts,
        Responses(),
    )


@given(some_steps, some_steps)
def test_a_diagonal_holds_the_rows_between_each_time_zero_and_its_outcomes(starts, leads):
    expected = {}
    for start in starts:
        for outcome in (start + lead for lead in leads):
            for step in range(start, outcome + 1):
                expected.setdefault(outcome - step, set()).add(step)
    assert {each.lead: set(each.steps) for each in diagonals_of(starts, leads)} == expected


@given(some_units, some_steps, some_steps, st.sampled_from([0.0, 1.0]))
def test_each_row_gets_its_units_next_value_or_what_its_end_passes_on(units, starts, leads, after_event):
    steps, shard = starts[-1] + leads[-1] + 1, MemoryShard()
    every = [
        (step, unit) for unit, (first, count, _) in enumerate(units) for step in range(first, first + count)
    ]
    rows = sorted(row for row in every if row[0] < steps)
    ended = {(first + count - 1, unit) for unit, (first, count, event) in enumerate(units) if event}
    successors = [rows.index((step + 1, unit)) if (step + 1, unit) in rows else -1 for step, unit in rows]
    events, time_zeros = [row in ended for row in rows], [row for row in rows if row[0] in starts]

    def value(arm, step, unit):
        return 2.0 + 1000 * arm + 10 * step + unit

    def following(arm, step, unit):
        return (
            value(arm, step + 1, unit) if (step + 1, unit) in rows else after_event * ((step, unit) in ended)
        )

    shard.save("rows.cells", np.searchsorted([step for step, _ in rows], np.arange(steps + 1)))
    shard.save(LINKS, np.where(events, EVENT_LINK, successors).astype(np.int32))
    shard.save(RESPONSE, np.array([-value(0, *row) for row in rows], float))
    shard.save(TRIALS, np.array([rows.index(row) for row in time_zeros], np.int32))
    for diagonal in (replace(each, after_event=after_event) for each in diagonals_of(starts, leads)):
        own = [row for row in rows if row[0] in diagonal.steps]
        expected = [
            (following(0, *row), following(1, *row)) if diagonal.lead else (-value(0, *row),) for row in own
        ]
        assert bookkeeping.next_values(shard, diagonal).collect().rows() == expected
        values = {
            slot.column: np.array([value(slot.arm, *row) for row in own], float) for slot in diagonal.onward
        }
        shard.save(diagonal.name("value"), values)
        if diagonal.lead in leads:
            found = bookkeeping.at_time_zeros(shard, diagonal).collect().rows()
            assert found == [(value(0, *row), value(1, *row)) for row in time_zeros]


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
