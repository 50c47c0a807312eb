import datetime as dt
import json
import shutil
from pathlib import Path

import polars as pl
import pytest
from helpers import MESSY_ROLES, Sharded, estimate, messy, panel
from polars.testing import assert_frame_equal

import lagcurve as lc
from lagcurve.results.saving import save_load

FIXTURES = Path(__file__).parents[2] / "fixtures"
POLICIES = {"treated": lc.static(1), "natural": lc.natural()}
ROWS = messy(90, 3, binary=True).with_columns(
    pl.datetime(2020, pl.col("time"), 1, time_zone="Europe/Paris").alias("time"),
    village=pl.col("id") % 20,
    weight=1 + pl.col("id") % 3,
)


@pytest.fixture(scope="module")
def fit():
    facts = panel(ROWS, cluster="village", weights="weight", **MESSY_ROLES)
    return estimate(facts, POLICIES, check_markov=True, engine=Sharded(3, on_disk=True))


@pytest.fixture(scope="module")
def other():
    return estimate(panel(ROWS, outcome_type="survival"), POLICIES)


@pytest.fixture
def folder(fit, tmp_path):
    fit.save(tmp_path / "fit")
    return tmp_path / "fit"


def answers(fit):
    return [
        fit.curves(),
        fit.curves(by="site", multiplier="gaussian"),
        fit.contrast("treated", "natural", scale="odds_ratio"),
        fit.average("treated", "natural", start=dt.date(2020, 2, 1)),
        fit.influence().collect(),
        fit.diagnostics(),
        fit.learners(),
        fit.markov_check(),
    ]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("in_memory", [10**9, 0])
def test_a_loaded_fit_answers_alike(fit, folder, in_memory, monkeypatch):
    monkeypatch.setattr(save_load, "IN_MEMORY_BYTES", in_memory)
    lc.load(folder).save(folder)
    loaded = lc.load(folder)
    for ours, theirs in zip(answers(loaded), answers(fit), strict=True):
        assert_frame_equal(ours, theirs, check_exact=True)
    assert str(loaded) == str(fit)


def test_a_loaded_fit_draws_and_reports_alike(other, tmp_path):
    other.save(tmp_path / "fit")
    loaded = lc.load(tmp_path / "fit")
    other.report(tmp_path / "before.html")
    loaded.report(tmp_path / "after.html")
    assert (tmp_path / "after.html").read_bytes() == (tmp_path / "before.html").read_bytes()
    assert_frame_equal(loaded.restricted_mean("treated"), other.restricted_mean("treated"))
    with pytest.raises(lc.LagcurveError, match="no Markov check"):
        loaded.markov_check()


def test_the_folder_is_json_and_parquet(folder):
    manifest = json.loads((folder / "lagcurve-fit.json").read_text())
    assert (manifest["format"], manifest["description"]["seed"], len(manifest["units"])) == (3, 0, 3)
    assert manifest["description"]["versions"]["polars"] == pl.__version__
    assert {path.suffix for path in folder.iterdir()} == {".json", ".parquet"}


def test_format_1_stays_readable():
    """The expected curves were written by the fit that was saved. Never make either again."""
    loaded = lc.load(FIXTURES / "fit-format-1")
    # Limits are computed on request, by a method that may improve.
    kept = ["policy", "site", "time", "estimate", "std_error"]
    expected = pl.read_csv(FIXTURES / "fit-format-1-curves.csv")
    assert_frame_equal(loaded.curves(by="site").select(kept), expected.select(kept), rel_tol=1e-9)
    assert set(loaded.markov_check()["role"]) >= {"treatment"}
    assert "static(1)" in str(loaded) and "weights at the floor" in str(loaded)


def test_format_2_opens_whole(tmp_path):
    """Version 0.2.0 saved it, and wrote the expected contrast. Never make either again."""
    lc.load(FIXTURES / "fit-format-2").save(tmp_path / "again")
    kept = ["site", "time", "estimate", "std_error"]
    expected = pl.read_csv(FIXTURES / "fit-format-2-contrast.csv").select(kept)
    for loaded in map(lc.load, (FIXTURES / "fit-format-2", tmp_path / "again")):
        assert_frame_equal(
            loaded.contrast("treated", "natural", by="site").select(kept), expected, rel_tol=1e-9
        )
        assert loaded.flow().rows() == [
            ("Units in the data", None, 200),
            ("Excluding: weight 0", None, 181),
            ("Under study", 377, 181),
            ("Eligible", 310, None),
            ("Excluding: no room for 2 periods of follow-up", 280, None),
            ("Time zeros", 280, 167),
        ]
    assert loaded.hazard_ratio("treated", "natural", by="w > 0")["interaction_p_value"].is_between(0, 1).all()
    assert loaded.tipping_point("treated", "natural", by="site").height == 6


@pytest.mark.filterwarnings("ignore::lagcurve.LagcurveWarning")
@pytest.mark.parametrize("number", [1, 2])
def test_earlier_formats_get_the_whole_report(number, tmp_path):
    loaded = lc.load(FIXTURES / f"fit-format-{number}")
    loaded.report(tmp_path / "report.html", by="site", labels={"y": "relapse"}, period="1w", min_count=2)
    html = (tmp_path / "report.html").read_text("utf-8")
    assert (
        "of relapse would be" in html
        and "after time zero, the" in html
        and " week" in html
        and "Under study" in html
    )


def test_a_fit_replaces_a_fit_and_spares_other_files(other, folder, tmp_path):
    (folder / "notes.txt").write_text("mine")
    other.save(folder)
    other.save(tmp_path / "fresh")
    assert contents(folder) == contents(tmp_path / "fresh") | {"notes.txt": b"mine"}


def test_other_folders_and_files_are_left_alone(fit, tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    for target in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(lc.LagcurveError, match="not a saved fit"):
            fit.save(target)
    with pytest.raises(lc.LagcurveError, match="no folder"):
        fit.save(tmp_path / "absent" / "fit")
    assert contents(tmp_path) == {"thesis.tex": b"mine"}


def test_a_failed_save_changes_nothing(other, folder, monkeypatch):
    before, write = contents(folder), save_load._write

    def fill_the_disk(staging, name, table):
        if name == "units":
            raise OSError(28, "No space left on device")
        return write(staging, name, table)

    monkeypatch.setattr(save_load, "_write", fill_the_disk)
    for target in (folder, folder.parent / "new"):
        with pytest.raises(lc.LagcurveError, match="No space"):
            other.save(target)
    assert contents(folder) == before
    assert list(folder.parent.iterdir()) == [folder]


def test_a_large_fit_never_reads_its_successors_units(other, folder, monkeypatch):
    monkeypatch.setattr(save_load, "IN_MEMORY_BYTES", 0)
    loaded = lc.load(folder)
    other.save(folder)
    with pytest.raises(lc.LagcurveError, match="changed since"):
        loaded.curves()


def edit(path, old, new):
    path.write_bytes(path.read_bytes().replace(old, new))


DAMAGE = {
    "no such folder": lambda folder, units: shutil.rmtree(folder),
    "has no lagcurve-fit.json": lambda folder, units: (folder / save_load.MANIFEST).unlink(),
    "cannot be read": lambda folder, units: (folder / save_load.MANIFEST).write_text("{"),
    "json has been changed": lambda folder, units: edit(
        folder / save_load.MANIFEST, b'"seed": 0', b'"seed": 1'
    ),
    "newer lagcurve": lambda folder, units: edit(folder / save_load.MANIFEST, b'"format": 3', b'"format": 4'),
    "is missing": lambda folder, units: units[0].unlink(),
    "cut short": lambda folder, units: units[0].write_bytes(units[0].read_bytes()[:-1]),
    "parquet' has been changed": lambda folder, units: shutil.copy(units[0], units[1]),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_damage_is_named(message, folder):
    DAMAGE[message](folder, sorted(folder.glob("units-*")))
    with pytest.raises(lc.LagcurveError, match=message):
        lc.load(folder)
