"""The fixtures were written by version 0.1.0, with `surface.py` and `released_cases`. Never make them again."""

import json
from pathlib import Path

import polars as pl
import pytest
import surface
from helpers import MESSY_ROLES, estimate, messy, panel
from polars.testing import assert_frame_equal

import lagcurve as lc

FIXTURES = Path(__file__).parent / "fixtures"
RELEASED = json.loads((FIXTURES / "surface-0.1.0.json").read_text())


def test_released_calls_still_bind_the_same_way():
    today = surface.names()
    assert set(RELEASED["names"]) <= set(today)
    for name, released in RELEASED["names"].items():
        now = {each["name"]: each for each in today[name]}
        for position, argument in enumerate(released):
            same = now.pop(argument["name"], {})
            assert same.get("kind") == argument["kind"], (name, argument)
            assert "default" not in argument or same["default"] == argument["default"], (name, argument)
            assert argument["kind"] == "KEYWORD_ONLY" or today[name][position] == same, (name, argument)
        assert all("default" in each for each in now.values()), name


@pytest.mark.parametrize("part", ["flags", "columns"])
def test_released_flags_and_columns_remain(part):
    today = getattr(surface, part)()
    assert not {name: lost for name, each in RELEASED[part].items() if (lost := set(each) - set(today[name]))}


def released_cases(**roles):
    policies = {
        "natural": lc.natural(),
        "always": lc.static(1),
        "rule": lc.policy("l > 0"),
        "ipsi": lc.ipsi(2),
    }
    return pl.concat(
        estimate(panel(messy(600, binary=binary), **MESSY_ROLES, **roles), policies, method=method)
        .curves()
        .select("policy", "time", "estimate", "std_error", binary=binary, method=pl.lit(method))
        for binary in (False, True)
        for method in ("sdr", "tmle", "ipw")
    )


def test_linear_models_without_summaries_give_the_released_estimates():
    released = pl.read_csv(FIXTURES / "linear-0.1.0.csv")
    assert_frame_equal(released_cases(summaries=False), released, rel_tol=0, abs_tol=1e-5)
