"""R's `.rds` and `.RData` files. The package rdata parses them; no code in them is run."""

import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lagcurve.errors import LagcurveError, missing_extra
from lagcurve.files.options import File
from lagcurve.files.part import (
    Part,
    choose_table,
    column_names,
    failures_explained,
    names_found,
    whole_numbers_as_integers,
)
from lagcurve.files.r_columns import RColumns
from lagcurve.files.r_objects import attributes, classes, kind, pairs, words
from lagcurve.files.recoding import Recoder
from lagcurve.files.spool import Spool


def read_r_data(path: Path, file: File, wanted: Collection[str], spool: Spool) -> Part:
    with failures_explained(path, "R data"):
        return _table(path, _parse(path), file, wanted, spool)


def _table(path: Path, parsed: Any, file: File, wanted: Collection[str], spool: Spool) -> Part:
    recoder = Recoder(path, file.encoding, parsed.extra.encoding, wanted)
    tables = dict(_data_frames(parsed.object, path.stem, recoder))
    if not tables:
        raise LagcurveError(
            f"{path} holds no data frame. In R, save the table with saveRDS(as.data.frame(table), path)."
        )

    def header(name: str) -> list[str | None]:
        return words(attributes(tables[name]).get("names"), recoder)

    chosen = choose_table(
        path, "data frame", list(tables), file.sheet, lambda name: names_found(header(name), wanted)
    )
    names, repeated = column_names(path, header(chosen))
    if not names:
        raise LagcurveError(f"Data frame {chosen!r} of {path} has no columns. Save the table again.")
    columns = RColumns(tables[chosen], names, recoder)
    return Part(
        path,
        whole_numbers_as_integers(spool.keep_table([columns.table])),
        names,
        labels=columns.labels,
        repeated=repeated,
        conversions=columns.conversions,
    )


def _parse(path: Path) -> Any:
    try:
        from rdata import parser
    except ImportError:
        raise missing_extra("rdata", f"Reading {path.name}", "formats") from None
    known = parser.DEFAULT_ALTREP_MAP
    expanders = {b"wrap_list": known[b"wrap_real"], **known, b"deferred_string": _numbers_as_text}
    content = path.read_bytes()
    try:
        with warnings.catch_warnings():
            # They say that the extension does not match the content, and R's users mix the two freely.
            warnings.simplefilter("ignore", UserWarning)
            return parser.parse_data(content, altrep_constructor_dict=expanders)
    except Exception as error:
        raise LagcurveError(
            f"Cannot read {path} as R data ({str(error) or type(error).__name__}). Check that the file is complete. If "
            f"R reads it, save the table alone with saveRDS(as.data.frame(table), path), which uses gzip."
        ) from error


def _numbers_as_text(state: Any) -> tuple[Any, Any]:
    """R puts off `as.character` until the text is needed. The library would spell its missing values out."""
    from rdata import parser

    numbers = state.value[0]
    missing = np.ma.getmaskarray(numbers.value) | np.isnan(np.ma.getdata(numbers.value))
    numbers.value = np.where(missing, 0, np.ma.getdata(numbers.value))
    info, texts = parser.DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    for index in np.flatnonzero(missing):
        texts[index].value = None
    return info, texts


def _data_frames(item: Any, name: str, recoder: Recoder) -> Iterator[tuple[str, Any]]:
    """Those of a workspace by their names, and those in a list as `list$name`."""
    if kind(item) == "LIST":
        for tag, member in pairs(item):
            yield from _data_frames(member, recoder.text(tag), recoder)
    elif kind(item) == "VEC" and "data.frame" in classes(item):
        yield name, item
    elif kind(item) == "VEC":
        tags = words(attributes(item).get("names"), recoder) or [None] * len(item.value)
        for number, (label, member) in enumerate(zip(tags, item.value, strict=False), 1):
            if kind(member) == "VEC":
                yield from _data_frames(member, f"{name}${label or number}", recoder)
