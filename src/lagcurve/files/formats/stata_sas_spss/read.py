"""Stata, SAS and SPSS files.

polars-readstat streams the numbers. It cuts or garbles accented text, and converts some dates and times wrongly or
with loss, so those columns, the names and the labels come from the slower pyreadstat, as they are stored.
"""

import mmap
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

import polars as pl

from lagcurve.errors import LagcurveError, warn
from lagcurve.files.columns.column_info import matching
from lagcurve.files.columns.names import purpose_of, takes_missing_codes
from lagcurve.files.formats.base import Part, failures_explained, import_extra, whole_numbers_as_integers
from lagcurve.files.formats.field_encodings import FieldDecoder
from lagcurve.files.formats.headers import column_names
from lagcurve.files.formats.stata_sas_spss.date_formats import DateFormat, date_format
from lagcurve.files.formats.stata_sas_spss.exact_values import ExactValueReader, describe
from lagcurve.files.options import File, option
from lagcurve.files.spool import Spool
from lagcurve.files.type_inference.decide import Conversion
from lagcurve.files.type_inference.typed_columns import without_missing_codes

_BATCH_CELLS = 1_000_000
_FIRST_STATA_FORMAT_IN_UTF_8 = 118
_TRANSPORT_RECORD_BYTES = 80
_TRANSPORT_MEMBER = b"HEADER RECORD*******MEMB"


def read_statistical(path: Path, file: File, wanted: Mapping[str, str], spool: Spool) -> Part:
    polars_readstat = import_extra("polars_readstat", path.name)
    is_stata = path.suffix.lower() == ".dta"
    with failures_explained(path, "a Stata, SAS or SPSS file"):
        # pyreadstat goes first, as it refuses a damaged header on which polars-readstat would end the process.
        described = describe(path, file)
        if path.suffix.lower() == ".xpt":
            _check_transport_file(path)
        metadata = polars_readstat.ScanReadstat(str(path)).metadata
        scan = polars_readstat.scan_readstat(str(path), preserve_order=True)
        types = scan.collect_schema().dtypes()
        decoder = FieldDecoder(path, file.encoding, _declared_encoding(metadata, is_stata), wanted)
        reader = ExactValueReader(path, described, types, decoder)
        # One copy makes every later pass a plain scan.
        frame = spool.keep_table(_batches(scan, reader))
        names, repeated = column_names(path, reader.names())
    columns, labels = [], {}
    conversions = {name: reader.conversion(index, name) for index, name in enumerate(names)}
    exact = {
        matching(name, names) for name, role in wanted.items() if not takes_missing_codes(purpose_of(role))
    }
    stored_types = frame.collect_schema().dtypes()
    undated = {matching(name, names) for name in file.numbers}
    for index, (name, dtype) in enumerate(zip(names, types, strict=True)):
        column = pl.nth(index)
        if dtype == pl.String:
            # These formats pad text with spaces, and have no other way to say that it is missing.
            column = column.str.strip_chars().replace("", None)
        elif name not in undated and (form := date_format(path.suffix.lower(), reader.format(index))):
            if name not in exact:
                column = without_missing_codes(column, stored_types[index], file)
            if (dated := _dated(frame, column, form)) is None:
                conversions[name] = _dates_out_of_range(path, name, reader.format(index))
            else:
                column = dated
        elif found := _by_numeric_code(reader.labels(index)):
            labels[name] = found
        columns.append(column.alias(str(index)))
    return Part(
        path,
        whole_numbers_as_integers(frame.select(columns)),
        names,
        labels=labels,
        repeated=repeated,
        conversions=conversions,
    )


def _check_transport_file(path: Path) -> None:
    """Refuse a SAS transport file with several data sets, and warn of a truncated one.

    The format does not count its rows, so the libraries take whatever follows the header for rows of one table.
    """
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if content.find(_TRANSPORT_MEMBER, content.find(_TRANSPORT_MEMBER) + 1) > 0:
            raise LagcurveError(f"{path} holds several data sets. Export the panel to a file of its own.")
        if len(content) % _TRANSPORT_RECORD_BYTES:
            warn(f"{path} ends in the middle of a record, so rows may be missing. Copy or export it again.")


def _declared_encoding(metadata: dict[str, Any], is_stata: bool) -> str | None:
    if is_stata and metadata["version"] < _FIRST_STATA_FORMAT_IN_UTF_8:
        return None
    return metadata.get("encoding") or metadata.get("file_encoding")


def _batches(scan: pl.LazyFrame, reader: ExactValueReader) -> Iterator[pl.DataFrame]:
    schema = scan.collect_schema()
    batches = scan.collect_batches(chunk_size=max(_BATCH_CELLS // len(schema), 1_000))
    for batch in chain([pl.DataFrame(schema=schema)], batches):
        numbered = pl.DataFrame({str(index): column for index, column in enumerate(batch)})
        yield numbered.with_columns(reader.take(batch.height))


def _by_numeric_code(labels: dict[Any, str]) -> dict[float, str]:
    numbered = {}
    for code, label in labels.items():
        # Stata also labels its kinds of missing value, such as .a, and these are null already.
        with suppress(ValueError):
            numbered[float(code)] = label.strip()
    return numbered


def _dated(frame: pl.LazyFrame, count: pl.Expr, form: DateFormat) -> pl.Expr | None:
    """A column of counts as dates or times, or None if some fall outside the years 1 to 9999."""
    ends = frame.select(least=count.min(), greatest=count.max()).fill_nan(None).fill_null(0)
    least, greatest = ends.collect(engine="streaming").row(0)
    return form.values(count, least, greatest) if form.covers(least, greatest) else None


def _dates_out_of_range(path: Path, name: str, written: str) -> Conversion:
    return Conversion(
        problem=f"Column {name!r} of {path} has the format {written}, but some of its numbers lie outside the "
        f"years 1 to 9999 under it. Correct the format or the values; or, to read the stored numbers, use "
        f"{option('numbers', [name])}."
    )
