"""`to_periods` against loops in plain Python, on times drawn to fall on and beside the boundaries."""

from dataclasses import replace

import pytest
from drawn_cohorts import SCALES, cohorts, crowd, periods, records
from helpers import Sharded
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_periods import plain


@pytest.mark.parametrize("name", SCALES)
@settings(max_examples=15)
@given(data=st.data(), shards=st.sampled_from([1, 1, 2]))
def test_periods_equal_the_plain_ones(name, data, shards):
    treatment = data.draw(st.sampled_from([("on",), (), ("on",), ("x",), ("on", "x")]))
    cohort, _ = data.draw(cohorts(SCALES[name], treatment))
    assert_plain(cohort, name, Sharded(shards))


def assert_plain(cohort, name, engine=None):
    found, expected = periods(cohort, SCALES[name], engine)[0], [row for row, _ in cohort.periods()]
    assert found.columns == ["id", "time", "x", "died", "p", "q", "on", "so_far", "stroke", "score"]
    assert found.drop("time").rows() == [(row[0], *row[2:]) for row in expected]
    labels = [plain(row[1]) for row in expected]
    assert found["time"].to_list() == (pytest.approx(labels, abs=1e-9) if name == "twelfths" else labels)


@pytest.mark.parametrize("name", SCALES)
def test_many_starts_and_stops_cut_the_periods_as_the_plain_rule_does(name):
    for seed, treatment in enumerate([("on",), ("on",), ("on",), ("x",), ("on", "x")]):
        assert_plain(crowd(SCALES[name], seed, treatment), name)


@settings(max_examples=30)
@given(st.data(), st.sampled_from(["whole", "month ends", "autumn"]))
def test_nothing_after_a_periods_start_changes_its_covariates(data, name):
    scale = SCALES[name]
    cohort, time = data.draw(cohorts(scale).filter(lambda drawn: any(drawn[0].periods())))
    (unit, label, *_), now = data.draw(st.sampled_from(list(cohort.periods())))
    future = time.map(lambda drawn: max(drawn, now + abs(scale.nudges[0])))
    other = data.draw(records(future))
    for kind in other:
        other[kind] += [row for row in getattr(cohort, kind) if row[1] <= now]
    other["spells"] = [
        (*row[:2], data.draw(future)) if row[1] <= now < row[2] else row for row in other["spells"]
    ]
    other["rows"] = [
        (*row[:2], data.draw(future), row[3], 1 - row[4]) if row[2] > now else row
        for row in cohort.rows
        if row[1] <= now
    ]
    before, after = (
        periods(each, scale)[0].filter(id=unit, time=label).drop("died", "stroke", "score")
        for each in (cohort, replace(cohort, **other))
    )
    assert before.height == 1 and before.equals(after)
