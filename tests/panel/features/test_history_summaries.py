"""Summaries of the past on ragged, shuffled panels, against plain Python."""

import numpy as np
import polars as pl
import pytest
from helpers import Sharded, panel
from hypothesis import assume, given
from hypothesis import strategies as st

import lagcurve as lc

SCHEMA = {"id": pl.String, "time": pl.Int64, "l": pl.Int64, "ward": pl.String, "a": pl.Int64, "y": pl.Float64}
value = st.none() | st.integers(2, 9)
unit = st.lists(st.tuples(value, st.sampled_from("xz"), st.integers(0, 1), value), min_size=1, max_size=6)


@st.composite
def panels(draw):
    # The first unit makes sure that every column varies.
    units = [[(1, "x", 0, 4), (2, "z", 1, 5), (2, "z", 0, 6)], *draw(st.lists(unit, min_size=1, max_size=6))]
    rows = [(f"u{number}", time, *row) for number, rows in enumerate(units) for time, row in enumerate(rows)]
    return units, pl.DataFrame(draw(st.permutations(rows)), SCHEMA, orient="row")


def average(values, half_life=np.inf):
    known = [(value, 0.5 ** (age / half_life)) for age, value in enumerate(values[::-1]) if value is not None]
    return sum(value * weight for value, weight in known) / sum(w for _, w in known) if known else None


def run_length(values):
    return next((age for age, value in enumerate(values[::-1]) if value != values[-1]), len(values)) or None


@given(panels(), st.sampled_from(["after", "before"]), st.integers(1, 4), st.booleans())
def test_summaries_match_their_definitions(drawn, timing, shards, on_disk):
    units, data = drawn
    # Missed visits at the end may count as dropout, and then have no row.
    assume(all(len(rows) == 1 or (rows[-1][0], rows[-1][3]) != (None, None) for rows in units))
    expected = []
    for rows in units:
        marker, ward, treated, outcome = map(list, zip(*rows, strict=True))
        for now in range(len(rows)):
            known = {
                "l": marker[: now + 1],
                "ward=z": [each == "z" for each in ward[: now + 1]],
                "a": treated[:now],
                "y": outcome[: now + (timing == "before")],
            }
            expected.append(
                {f"{name}[mean]": average(values) for name, values in known.items()}
                | {f"{name}[recent]": average(values, half_life=2) for name, values in known.items()}
                | {"a[since change]": run_length(known["a"])}
            )
    source = panel(data, covariates=["l", "ward"], lags=0, summaries=True, outcome_timing=timing)
    found = source.lagged(engine=Sharded(shards, on_disk)).collect().drop(*SCHEMA)
    assert found.to_dicts() == [pytest.approx(row) for row in expected]


@pytest.mark.parametrize("summaries", ["auto", False])
def test_lagged_shows_them_only_when_asked(summaries):
    source = panel(lc.datasets.long_follow_up(20, 4).data, summaries=summaries)
    assert not [name for name in source.lagged().collect_schema() if "mean" in name]


def test_other_values_are_refused():
    with pytest.raises(lc.LagcurveError, match="summaries="):
        panel(lc.datasets.long_follow_up(20, 4).data, summaries="mean")
