"""Delta and Iceberg tables, written by their own libraries, and the leftovers of Spark."""

import json
import shutil
import struct
import sys
import zlib
from pathlib import Path

import polars as pl
import pytest
from deltalake import DeltaTable, write_deltalake
from helpers import panel
from pyiceberg.catalog.sql import SqlCatalog
from pyroaring import BitMap

import lagcurve as lc
from lagcurve.files import batched

ROWS = pl.DataFrame(
    {"id": range(6), "time": 1, "a": [0, 1] * 3, "y": 0.5, "site": ["007", "007", "7", "7", "a b/c", None]}
).cast({"time": pl.Int64})


def units(data):
    made = data if isinstance(data, lc.Panel) else panel(data)
    return made.lagged().collect()["id"].to_list()


@pytest.fixture
def delta(tmp_path):
    """Units 0 and 2 were deleted, and their files are still there."""
    path = tmp_path / "lake" / "rows"
    write_deltalake(path, ROWS.to_arrow(), partition_by=["site"])
    DeltaTable(path).delete("id in (0, 2)")
    return path


@pytest.fixture
def catalog(tmp_path):
    with SqlCatalog("lake", uri="sqlite:///:memory:", warehouse=tmp_path.as_uri()) as made:
        made.create_namespace("lake")
        yield made


def new_iceberg(catalog):
    table = catalog.create_table("lake.rows", ROWS.to_arrow().schema)
    with table.update_spec() as spec:
        spec.add_identity("site")
    table.append(ROWS.to_arrow())
    return table


@pytest.fixture
def iceberg(catalog, tmp_path):
    """Units 0 and 2 were deleted, and their files are still there."""
    new_iceberg(catalog).delete("id in (0, 2)")
    return tmp_path / "lake" / "rows"


@pytest.fixture(params=["delta", "iceberg"])
def either(request):
    return request.param, request.getfixturevalue(request.param)


def test_deleted_rows_stay_deleted_and_partitions_keep_their_values(either):
    rows = panel(lc.File(either[1], text="site"), baseline="site").lagged().collect()
    assert rows.select("id", "site").rows() == [(1, "007"), (3, "7"), (4, "a b/c"), (5, None)]
    coded = panel(lc.File(either[1], text="site", missing="7"), baseline="site").lagged().collect()
    assert coded["site"].to_list() == ["007", None, "a b/c", None]


def test_no_path_reads_the_data_files_without_the_log(either, tmp_path):
    kind, path = either
    file = next(path.rglob("site=7/*.parquet"))
    (tmp_path / "link.parquet").symlink_to(file)
    for data in (file, file.parent, path / "**" / "*.parquet", path.parent, tmp_path / "link.parquet"):
        with pytest.raises(lc.LagcurveError, match=f"only its log.*pl.scan_{kind}"):
            panel(data)
    ROWS.write_csv(path / "export.csv")
    assert len(units(path / "export.csv")) == 6


def test_a_missing_reader_is_named(either, monkeypatch):
    kind, path = either
    monkeypatch.setitem(sys.modules, "deltalake", None)
    monkeypatch.setitem(sys.modules, "pyiceberg.table", None)
    with pytest.raises(lc.LagcurveError, match=rf"'(deltalake|pyiceberg)'.*\[{kind}\]"):
        panel(path)


@pytest.mark.parametrize("lost", ["*.parquet", "*.json"])
def test_a_damaged_table_is_refused_at_once(either, lost):
    for file in either[1].rglob(lost):
        file.write_bytes(b"?")
    with pytest.raises(lc.LagcurveError, match="Cannot read"):
        panel(either[1])


def test_a_commit_counts_from_the_next_run_on(either, catalog):
    kind, path = either

    class Committing(lc.Local):
        def open(self, job):
            (DeltaTable(path) if kind == "delta" else catalog.load_table("lake.rows")).delete("id = 1")
            return super().open(job)

    made = panel(path)
    assert made.summary(engine=Committing())["at_risk"].to_list() == [4]
    assert units(made) == [3, 4, 5]


def test_slices_make_up_the_table(either, monkeypatch):
    monkeypatch.setattr(batched, "_BATCH_CELLS", 7)
    assert units(either[1]) == [1, 3, 4, 5]


def test_rows_that_a_deletion_vector_marks_are_left_out(tmp_path, monkeypatch):
    """deltalake writes none, so the commit follows the Delta protocol's description."""
    write_deltalake(tmp_path, ROWS.to_arrow(), configuration={"delta.enableDeletionVectors": "true"})
    first = (tmp_path / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    (added,) = (action["add"] for action in map(json.loads, first) if "add" in action)
    bitmap = struct.pack("<iqi", 1681511377, 1, 0) + BitMap([1, 4]).serialize()
    file = tmp_path / "deletion_vector_00000000-0000-0000-0000-000000000000.bin"
    file.write_bytes(struct.pack(">bi", 1, len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap)))
    vector = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1, "sizeInBytes": len(bitmap)}
    actions = [
        {"remove": {"path": added["path"], "dataChange": True}},
        {"add": added | {"deletionVector": vector | {"cardinality": 2}}},
    ]
    (tmp_path / "_delta_log" / f"{1:020}.json").write_text("\n".join(map(json.dumps, actions)))
    monkeypatch.setattr(batched, "_BATCH_CELLS", 7)
    assert units(tmp_path) == [0, 2, 3, 5]
    assert panel(tmp_path).summary()["at_risk"].to_list() == [4]


def test_a_delta_table_may_move_and_an_empty_log_is_refused(delta, tmp_path):
    moved = delta.rename(tmp_path / "moved [1] 100%")
    assert units(moved) == [1, 3, 4, 5]
    for file in (moved / "_delta_log").iterdir():
        file.unlink()
    with pytest.raises(lc.LagcurveError, match="empty log"):
        panel(moved)


def test_iceberg_follows_a_rollback_and_takes_a_named_version(iceberg, catalog):
    table = catalog.load_table("lake.rows")
    before = Path(table.metadata_location.removeprefix("file://"))
    table.manage_snapshots().rollback_to_snapshot(table.history()[0].snapshot_id).commit()
    assert units(iceberg) == list(range(6))
    assert units(before) == [1, 3, 4, 5]


def test_iceberg_versions_are_ordered_as_numbers(iceberg):
    for number, file in enumerate(sorted(iceberg.glob("metadata/*.json")), 7):
        file.rename(file.with_name(f"v{number}.metadata.json"))
    (iceberg / "metadata" / "version-hint.text").write_text("10\n")
    assert units(iceberg) == [1, 3, 4, 5]


def test_iceberg_is_refused_where_the_current_version_is_in_doubt(iceberg, catalog, tmp_path):
    def refused(cause, path=iceberg):
        with pytest.raises(lc.LagcurveError, match=cause):
            panel(path)

    refused("was written at", shutil.copytree(iceberg, tmp_path / "copy"))
    *_, older, newest = sorted(iceberg.glob("metadata/*.json"))
    rival = shutil.copy(older, newest.with_name(f"{newest.name[:6]}failed.metadata.json"))
    refused("have the same number")
    hint = iceberg / "metadata" / "version-hint.text"
    hint.write_text(newest.name)
    assert units(iceberg) == [1, 3, 4, 5]
    rival.unlink()
    hint.write_text("1")
    refused("says '1'")
    hint.unlink()
    # This leaves the first version of a table that never came to be.
    catalog.create_table_if_not_exists("lake.rows", ROWS.to_arrow().schema)
    refused("several tables")
    catalog.load_table("lake.rows").delete("id = 1")
    assert units(iceberg) == [3, 4, 5]


def test_an_iceberg_table_that_was_made_again_hides_the_higher_versions_of_the_old(iceberg, catalog):
    catalog.drop_table("lake.rows")
    new_iceberg(catalog)
    assert units(iceberg) == list(range(6))


def lay_out(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(content) if isinstance(content, str) else content.write_parquet(
            folder / name
        )
    return folder


@pytest.mark.parametrize(
    ("kind", "marks"),
    [("Hudi", [".hoodie/hoodie.properties"]), ("Paimon", ["schema/schema-0", "snapshot/LATEST"])],
)
def test_tables_whose_log_cannot_be_read_are_refused(kind, marks, tmp_path):
    lay_out(tmp_path, {"2020/1.parquet": ROWS} | dict.fromkeys(marks, ""))
    for data in (tmp_path, tmp_path / "2020"):
        with pytest.raises(lc.LagcurveError, match=f"is a {kind} table.*Export"):
            panel(data)


def test_a_folder_called_metadata_does_not_make_a_table(tmp_path):
    assert len(units(lay_out(tmp_path, {"1.parquet": ROWS, "metadata/2020.metadata.json": "{}"}))) == 6


@pytest.mark.parametrize("pattern", ["", "**/*.parquet", "**/**/*.parquet"])
def test_staged_files_are_left_out_with_a_warning_unless_the_job_succeeded(pattern, tmp_path):
    lay_out(tmp_path, {"day/part-0.parquet": ROWS[:4], "day/_temporary/0/attempt/part-1.parquet": ROWS[4:]})
    with pytest.warns(lc.LagcurveWarning, match="has not finished"):
        assert units(tmp_path / pattern) == [0, 1, 2, 3]
    (tmp_path / "day" / "_SUCCESS").touch()
    assert units(tmp_path / pattern) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "records",
    [
        {"_spark_metadata/0": 'v1\n{"path":"file:///out/part-0-tid-1-a.parquet","action":"add"}'},
        {"_started_1": "", "_committed_1": "{}", "_started_2": ""},
        {"_committed_1": '{"added":["part-0-tid-1-a.parquet"],"removed":["part-0-tid-2-b.parquet"]}'},
    ],
)
def test_files_that_spark_did_not_commit_or_replaced_are_refused(records, tmp_path):
    assert units(lay_out(tmp_path, {"part-0-tid-1-a.parquet": ROWS[:2]} | records)) == [0, 1]
    with pytest.raises(lc.LagcurveError, match=r"1 file that Spark's records.*tid-2-b"):
        panel(lay_out(tmp_path, {"part-0-tid-2-b.parquet": ROWS[2:]}))
