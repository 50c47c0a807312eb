"""Files that change after they were opened are read afresh or refused, and never by their old layout."""

import gzip
import os
import pickle

import polars as pl
import pyreadstat
import pytest
import rdata
from helpers import panel
from polars.testing import assert_frame_equal

import lagcurve as lc
from lagcurve.files import read_table
from lagcurve.files.discovery import changed_files

OLD = pl.DataFrame({"id": [1, 2, 3, 4], "time": 1, "a": [0, 1, 0, 1], "y": [1.5, 2.5, 3.5, 4.5], "l": 7.5})
NEW = OLD.select("id", "time", "a", "l", y=9 - pl.col("y"))
SCANNED = {
    "csv": pl.DataFrame.write_csv,
    "parquet": pl.DataFrame.write_parquet,
    "arrow": pl.DataFrame.write_ipc,
}
COPIED = {
    "csv.gz": lambda rows, path: path.write_bytes(gzip.compress(rows.write_csv().encode())),
    "jsonl": pl.DataFrame.write_ndjson,
    "xlsx": pl.DataFrame.write_excel,
    "dta": lambda rows, path: pyreadstat.write_dta(rows.to_pandas(), path),
    "rds": lambda rows, path: rdata.write_rds(path, rows.to_pandas()),
}


def write(rows, path):
    (SCANNED | COPIED)[path.name.split(".", 1)[1]](rows, path)
    return path


def outcomes(made):
    return made.lagged().collect()["y"].to_list()


@pytest.fixture(params=["by content", "by size and times"])
def either_check(request, monkeypatch):
    if request.param != "by content":
        monkeypatch.setattr(changed_files, "MOST_HASHED_BYTES", 0)


@pytest.mark.parametrize("extension", SCANNED)
def test_a_scanned_file_is_read_afresh_though_its_time_is_set_back(extension, tmp_path, either_check):
    path = write(OLD, tmp_path / f"rows.{extension}")
    made, before = panel(path, covariates="l"), path.stat()
    for rows in (NEW, OLD, NEW):
        os.utime(write(rows, path), ns=(before.st_atime_ns, before.st_mtime_ns))
        assert outcomes(made) == rows["y"].to_list()
    write(NEW.head(3), path)
    assert made.summary()["at_risk"].to_list() == [3]


def test_types_are_decided_afresh_and_a_panel_without_times_keeps_its_own(tmp_path):
    path = write(OLD.drop("time").cast({"y": pl.Int64}), tmp_path / "rows.csv")
    made = panel(path, time=None)
    write(NEW, path)
    assert made.lagged().collect().select("y", "time_").rows() == [(y, 1) for y in NEW["y"]]


@pytest.mark.parametrize("extension", COPIED)
def test_a_copy_is_refused_once_its_file_changes_but_outlives_it(extension, tmp_path):
    path = write(OLD, tmp_path / f"rows.{extension}")
    made = panel(path)
    write(NEW, path)
    with pytest.raises(lc.LagcurveError, match=r"has changed since the panel was made.*Make the Panel again"):
        made.summary()
    path.unlink()
    assert outcomes(made) == OLD["y"].to_list()


@pytest.mark.parametrize("extension", SCANNED)
def test_a_file_that_no_longer_fits_is_refused_until_it_does(extension, tmp_path):
    path = write(OLD, tmp_path / f"rows.{extension}")
    made = panel(path)
    for spoil, cause in [
        (lambda: write(OLD.drop("y"), path), "'y'"),
        (lambda: path.write_bytes(b""), "empty|Cannot read"),
        (path.unlink, "No data file"),
    ]:
        spoil()
        for use in (made.summary, made.lagged):
            with pytest.raises(lc.LagcurveError, match=f"has changed since the panel was made.*({cause})"):
                use()
    write(NEW, path)
    assert outcomes(made) == NEW["y"].to_list()


@pytest.mark.parametrize("pattern", ["", "*.parquet"])
def test_files_that_come_and_go_are_found_from_the_first_working_folder(pattern, tmp_path, monkeypatch):
    folder, elsewhere = tmp_path / "study [1]" / "rows", tmp_path / "rows"
    for each, rows in ((folder, OLD[:2]), (elsewhere, NEW)):
        each.mkdir(parents=True)
        write(rows, each / "1.parquet")
    monkeypatch.chdir(folder.parent)
    made = pickle.loads(pickle.dumps(panel(f"rows/{pattern}")))
    monkeypatch.chdir(tmp_path)
    write(OLD[2:], folder / "2.parquet")
    assert outcomes(made) == [1.5, 2.5, 3.5, 4.5]
    (folder / "1.parquet").unlink()
    assert outcomes(made) == [3.5, 4.5]


@pytest.mark.parametrize(("extension", "scan"), [("parquet", pl.scan_parquet), ("arrow", pl.scan_ipc)])
@pytest.mark.parametrize("count", [1, 2, 4])
def test_a_users_own_scan_is_never_read_by_an_old_layout(extension, scan, count, tmp_path):
    parts = list(OLD.iter_slices(4 // count))
    paths = [write(rows, tmp_path / f"rows, part {n}.{extension}") for n, rows in enumerate(parts)]
    made = panel(scan(paths).filter(pl.col("id") > 0))
    for rows, path in zip(parts[1:], paths[1:], strict=True):
        write(rows.select(NEW.columns), path)
    assert outcomes(made) == OLD["y"].to_list()
    write(parts[0].select(NEW.columns), paths[0])
    with pytest.raises(lc.LagcurveError, match=r"part 0.*remembers its old layout"):
        made.summary()


def test_a_file_is_typed_again_only_when_it_differs(tmp_path, monkeypatch):
    path, opened, read = write(OLD, tmp_path / "rows.csv"), [], read_table.read_table
    monkeypatch.setattr(read_table, "read_table", lambda *given: opened.append(None) or read(*given))
    made = panel(path)
    for rows, readings in ((OLD, 1), (NEW, 2), (NEW, 2)):
        write(rows, path)
        made.summary()
        assert len(opened) == readings


class Interrupted(lc.Local):
    """Something happens between the pass that measures the data and the pass that splits it."""

    def __init__(self, event):
        super().__init__()
        self.event = event

    def open(self, job):
        self.event()
        return super().open(job)


@pytest.mark.parametrize("extension", SCANNED)
@pytest.mark.parametrize("deleted", [False, True])
def test_a_change_while_the_rows_are_read_is_refused(extension, deleted, tmp_path, either_check):
    path = write(OLD, tmp_path / f"rows.{extension}")
    engine = Interrupted(path.unlink if deleted else lambda: write(NEW, path))
    with pytest.raises(lc.LagcurveError, match="while it was being read"):
        panel(path).summary(engine=engine)


@pytest.mark.parametrize(
    "reshape",
    [
        lambda path, engine: lc.bin_times(path, id="id", time="y", every=2, engine=engine),
        lambda path, engine: lc.to_periods(
            OLD.select("id", "l"),
            id="id",
            end="l",
            every=2,
            join=lc.Events(path, time="y", name="n"),
            engine=engine,
        ),
    ],
)
def test_a_change_while_records_are_reshaped_is_refused(reshape, tmp_path):
    path = write(OLD, tmp_path / "rows.csv")
    with pytest.raises(lc.LagcurveError, match="while it was being read"):
        reshape(path, Interrupted(lambda: write(NEW, path)))


def test_a_change_while_the_cells_are_typed_is_refused(tmp_path, monkeypatch):
    path, gather = write(OLD, tmp_path / "rows.csv"), read_table.gather
    monkeypatch.setattr(read_table, "gather", lambda *given: write(NEW, path) and gather(*given))
    with pytest.raises(lc.LagcurveError, match="while it was being read"):
        panel(path)


def test_scratch_files_among_the_data_are_not_data(tmp_path):
    made = panel(write(OLD, tmp_path / "rows.parquet").parent)
    scratch = tmp_path / "work" / "lagcurve-result-1"
    scratch.mkdir(parents=True)
    write(NEW, scratch / "rows.arrow")
    assert made.summary(engine=lc.Local(workdir=scratch.parent))["at_risk"].to_list() == [4]


@pytest.mark.parametrize("extension", [*SCANNED, "jsonl"])
def test_a_lazy_long_table_is_refused_once_its_file_changes(extension, tmp_path):
    def long(data):
        return lc.from_wide(data, id="id", columns={"y": ["y", "l"]})

    path = write(OLD.drop("time"), tmp_path / f"wide.{extension}")
    rows = long(path)
    for query in (lambda q: q, lambda q: q.select(pl.len()), lambda q: q.filter(a=1).select("y").head(3)):
        assert_frame_equal(query(rows), query(long(OLD.drop("time"))))
    made = panel(rows)
    write(NEW.drop("time"), path)
    for use in (rows.collect, rows.select("y").head(1).collect, made.summary):
        with pytest.raises(lc.LagcurveError, match="Call from_wide again"):
            use()
