"""Files that R wrote, against what R reads from them. `fixtures/r/write.R` makes both."""

import gzip
import lzma
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import lagcurve as lc
from lagcurve.files.source import open_source

FOLDER = Path(__file__).parents[2] / "fixtures" / "r"
EXPECTED = pl.read_csv(FOLDER / "expected.tsv", separator="\t", quote_char=None, infer_schema=False)


def read(data, *wanted):
    return open_source(data, dict.fromkeys(wanted, "baseline")).frame.collect()


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.[rR][dD]*")), ids=lambda path: path.name)
def test_columns_are_what_r_reads(path):
    rows = read(path, "site")
    assert rows.columns == EXPECTED.columns
    for column, written in zip(rows, EXPECTED, strict=True):
        if column.dtype == pl.Boolean:
            column = column.cast(pl.String).str.to_uppercase()
        expected = written.cast(pl.Float64) if column.dtype.is_numeric() else written
        assert column.cast(expected.dtype).to_list() == expected.to_list(), column.name
    assert rows.select("falling", "integers", "day").dtypes == [pl.Int64, pl.String, pl.Date]


def test_a_models_copy_of_its_rows_is_read_only_if_it_is_named():
    path = FOLDER / "workspace.RData"
    assert read(path, "falling").height == 6
    assert read(lc.File(path, sheet="a_fit$data"), "falling")["y"].to_list() == [0, 1, 0, 1]


def test_a_vector_that_only_r_can_expand_matters_only_if_it_is_used(tmp_path):
    content = gzip.decompress((FOLDER / "native.rds").read_bytes())
    (tmp_path / "rows.rds").write_bytes(content.replace(b"compact_realseq", b"another_package"))
    column_info = open_source(tmp_path / "rows.rds", {}).column_info
    column_info.require_usable(["falling"])
    with pytest.raises(lc.LagcurveError, match=r"another_package.*version = 2"):
        column_info.require_usable(["real_sequence"])


def test_a_file_that_is_cut_anywhere_is_refused(tmp_path):
    content, path = lzma.decompress((FOLDER / "workspace.RData").read_bytes()), tmp_path / "rows.RData"
    for length in (0, 3, len(content) - 1, *np.random.default_rng(0).integers(len(content), size=10)):
        path.write_bytes(content[:length])
        with pytest.raises(lc.LagcurveError, match=r"Cannot read.*Check that the file is complete"):
            read(path)
