"""Lags, flags and the diagonal shift on ragged, shuffled panels, against plain Python."""

from contextlib import contextmanager

import numpy as np
import polars as pl
from helpers import Sharded, panel
from hypothesis import given
from hypothesis import strategies as st

from lagcurve.errors import Messages
from lagcurve.panel.features.design_matrix import Design, declared_history
from lagcurve.panel.ingest import ingest
from lagcurve.shard_keys import ROWS

TIMES = [3, 5, 7, 9, 11]
SCHEMA = {"id": pl.String, "time": pl.Int64, "l": pl.Int64, "a": pl.Int64, "y": pl.Float64}
value = st.none() | st.integers(2, 9)
unit = st.lists(st.tuples(value, st.integers(0, 1), value), min_size=1, max_size=len(TIMES))


@st.composite
def panels(draw):
    # The first unit makes sure that treatment varies, and that each column has two values and a null.
    units = [[(1, 0, None), (None, 1, 5), (2, 0, 6)], *draw(st.lists(unit, min_size=1, max_size=7))]
    rows = [
        (f"u{number}", time, *row)
        for number, rows in enumerate(units)
        for time, row in zip(TIMES, rows, strict=False)
    ]
    return rows, pl.DataFrame(draw(st.permutations(rows)), SCHEMA, orient="row")


@contextmanager
def ingested(data, shards, **roles):
    source = panel(data, covariates="l", **roles)
    with source._open(source._roles, Sharded(shards), ordered=False) as workspace:
        yield workspace.shards, ingest(workspace.shards, source._roles, Messages())


@given(panels(), st.sampled_from([0, 1, 3, "all"]), st.integers(1, 4), st.booleans())
def test_lagged_matches_a_look_up(drawn, lags, shards, on_disk):
    rows, data = drawn
    known = {(unit, time): rest for unit, time, *rest in rows}
    depth = data["time"].n_unique() - 1 if lags == "all" else lags
    expected = [
        (
            *row,
            *(
                past
                for lag in range(1, depth + 1)
                for past in known.get((row[0], row[1] - 2 * lag), [None] * 3)
            ),
        )
        for row in rows
    ]
    lagged = panel(data, covariates="l", lags=lags).lagged(engine=Sharded(shards, on_disk)).collect()
    assert lagged.rows() == expected
    assert lagged.columns == [*SCHEMA, *(f"{name}[t-{lag}]" for lag in range(1, depth + 1) for name in "lay")]


@given(panels(), st.integers(1, 4))
def test_the_design_carries_values_forward_within_units_only(drawn, count):
    rows, data = drawn
    expected, carried = {}, {}
    for unit, time, covariate, treated, outcome in rows:
        past = carried.get(unit)
        last = past or (data["l"].mean(), 0, 0, data["y"].mean(), 0)
        now = (covariate or last[0], covariate is None, treated, outcome or last[3], outcome is None)
        past = past or (data["l"].mean(), 0, 0, data["y"].mean(), 0)
        expected[unit, time], carried[unit] = [treated, now[0], now[1], *past], now
    with ingested(data, count) as (shards, facts):
        design = Design(facts, declared_history(facts))
        for shard in shards.items:
            table = shard.table(ROWS)
            matrix = design.matrix(table, np.arange(table.height))
            # A flag for missed visits may close the history.
            matrix = matrix[:, : design.history_columns.stop - bool(facts.steps_with("missed"))]
            np.testing.assert_allclose(
                matrix, [expected[key] for key in table.select("id", "time").rows()], rtol=1e-6
            )


@given(panels(), st.integers(1, 4), st.sampled_from(["after", "before"]))
def test_flags_match_their_definitions(drawn, count, timing):
    rows, data = drawn
    outcomes, final = {row[:2]: row[4] for row in rows}, data["time"].max() - 2 * (timing == "before")
    expected = set()
    for unit, time in (key for key in outcomes if key[1] <= final):
        response = outcomes.get((unit, time + 2 * (timing == "before")))
        leaves = time < final and (unit, time + 2) not in outcomes
        expected.add(
            (unit, time, response, not (leaves and response is None), not (leaves and response is not None))
        )
    with ingested(data, count, outcome_timing=timing) as (shards, _):
        found = pl.concat(
            shard.table(ROWS, ["id", "time", "response", "stays", "returns"]) for shard in shards.items
        )
    assert set(found.rows()) == expected
