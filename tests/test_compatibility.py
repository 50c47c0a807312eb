"""Versions 0.1.0 (25f66ca) and 0.2.0 (8a33734) wrote the fixtures, with `released_fits.py`. Never make them again."""

import json
from pathlib import Path

import polars as pl
import pytest
import surface
from helpers import MESSY_ROLES, estimate, messy, panel
from polars.testing import assert_frame_equal
from released_fits import QUESTIONS

import lagcurve as lc

FIXTURES = Path(__file__).parent / "fixtures"
SURFACES = {
    version: json.loads((FIXTURES / f"release-{version}" / "surface.json").read_text())
    for version in ("0.1.0", "0.2.0")
}
SAVED = sorted(manifest.parent for manifest in FIXTURES.glob("release-*/*/lagcurve-fit.json"))
LIMITS = {"conf_low", "conf_high", "band_low", "band_high", "p_value", "band_p_value", "bias_to_limit"}
"""These are computed on request, by a method that may improve."""


@pytest.mark.parametrize("version", SURFACES)
def test_released_calls_still_bind_the_same_way(version):
    today, names = surface.names(), SURFACES[version]["names"]
    assert set(names) <= set(today)
    for name, released in names.items():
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
    for released in SURFACES.values():
        assert not {
            name: lost for name, each in released[part].items() if (lost := set(each) - set(today[name]))
        }


@pytest.mark.filterwarnings("ignore::lagcurve.LagcurveWarning")
@pytest.mark.parametrize("folder", SAVED, ids=lambda folder: f"{folder.parent.name}-{folder.name}")
def test_a_released_fit_gives_the_answers_that_it_gave_when_it_was_saved(folder, tmp_path):
    files = {path: path.read_bytes() for path in folder.iterdir()}
    lc.load(folder).save(tmp_path / "again")
    for fit in map(lc.load, (folder, tmp_path / "again")):
        for question, columns in json.loads(folder.with_suffix(".json").read_text()).items():
            answer, released = QUESTIONS[question](fit), pl.DataFrame(columns)
            assert set(released.columns) <= set(answer.columns), question
            kept = [name for name in released.columns if name not in LIMITS]
            assert_frame_equal(answer.select(kept), released.select(kept), check_dtypes=False, rel_tol=1e-9)
    assert files == {path: path.read_bytes() for path in folder.iterdir()}


def test_both_releases_left_saved_fits():
    assert {folder.parent.name for folder in SAVED} == {f"release-{version}" for version in SURFACES}


def released_cases(**roles):
    """Version 0.1.0 wrote their table to linear-0.1.0.csv."""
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
