"""Under entry="keep" a unit's first row may lie at any step, and the screens must still see it as the first."""

import warnings

import numpy as np
import polars as pl
import pytest
from helpers import Sharded, panel

import lagcurve as lc
from lagcurve.datasets.simulation import long_table

TREATED = pl.col("a")


def staggered(late_share, n=1500, steps=6):
    """Unit 0, which sorts first, enters late."""
    rng = np.random.default_rng(0)
    entry = 1 + (rng.random(n) < late_share) * rng.integers(1, steps - 2, n)
    entry[0] = 2
    periods = (
        {"entry": entry, "l": rng.normal(size=n), "a": rng.binomial(1, 0.25, n), "y": rng.normal(size=n)}
        for _ in range(steps)
    )
    return long_table(periods).filter(pl.col("time") >= pl.col("entry"))


def warned(rows, policy=None, **roles):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        options = {"eligible": True, "follow_up": 1, "learner": "linear", "engine": Sharded(3)}
        lc.estimate(panel(rows, entry="keep", **roles), policy or lc.natural(), **options)
    return [str(each.message) for each in caught]


@pytest.mark.parametrize("late_share", [0.5, 0.995])
@pytest.mark.parametrize(
    ("role", "value", "words"),
    [
        ("baseline", TREATED.max(), "later treatment"),
        ("baseline", TREATED.mean(), "later treatment"),
        ("baseline", TREATED.first(), "its row's treatment"),
        ("covariates", TREATED.cum_sum(), "its row's treatment"),
    ],
)
def test_columns_computed_from_treatment_are_found(late_share, role, value, words):
    rows = staggered(late_share).with_columns(leak=value.over("id"))
    (found,) = warned(rows, **{role: "leak"})
    assert found.startswith("Column 'leak' gives away") and words in found


@pytest.mark.parametrize("late_share", [0.5, 0.995])
def test_honest_columns_are_not(late_share):
    rows = staggered(late_share).with_columns(before=TREATED.cum_sum().shift(1, fill_value=0).over("id"))
    assert warned(rows, baseline="entry", covariates=["l", "before"]) == []


def test_a_rule_that_reads_a_shifted_dose_is_refused():
    rows = staggered(0.5).with_columns(a=TREATED + pl.col("l")).with_columns(raised=TREATED + 0.5)
    with pytest.raises(lc.LagcurveError, match="computed from the row's own treatment"):
        warned(rows, lc.policy(pl.col("raised")))


def test_entrants_do_not_count_as_holding_their_dose():
    """At time 2 nearly every row is a first one, and so cannot differ from the row before."""
    rows = staggered(0, 400, 4).filter((pl.col("time") > 1) | pl.col("id").is_in([1, 2, 3]))
    assert warned(rows.with_columns(a=pl.col("l"))) == []


def test_a_final_outcome_copied_onto_all_but_the_first_row_is_found():
    first = pl.col("time") == pl.col("entry")
    rows = staggered(0.5).with_columns(y=pl.when(first).then("y").otherwise(pl.col("y").last().over("id")))
    (found,) = warned(rows)
    assert "is the same on every row of a unit after the first time" in found
