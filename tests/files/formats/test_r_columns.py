"""R's data files. Columns with classes are written here byte by byte, in R's serialisation format."""

import datetime as dt
import gzip
import struct

import polars as pl
import pytest
import rdata
from helpers import MESSY_ROLES, estimate, messy, panel
from polars.testing import assert_frame_equal

import lagcurve as lc
from lagcurve.files import spool

NA, NAN = -(2**31), float("nan")
END = struct.pack(">i", 254)
NATIVE, LATIN_1, UTF_8 = 0, 4, 8


def ints(*values):
    return struct.pack(f">{len(values)}i", *values)


def string(text, mark=UTF_8):
    raw = text.encode() if isinstance(text, str) else text
    return ints(9, -1) if raw is None else ints(9 | mark << 12, len(raw)) + raw


def symbol(name):
    return ints(1) + string(name)


def chain(members):
    return b"".join(ints(2 | 1 << 10) + symbol(name) + item for name, item in members.items()) + END


def vector(code, items, attributes):
    described = chain({name.rstrip("_"): item for name, item in attributes.items()}) if attributes else b""
    return ints(code | bool(attributes) << 9, len(items)) + b"".join(items) + described


def integer(*values, **attributes):
    return vector(13, [ints(value) for value in values], attributes)


def double(*values, form=">d", **attributes):
    return vector(14, [struct.pack(form, value) for value in values], attributes)


def character(*texts, mark=UTF_8):
    return vector(16, [string(text, mark) for text in texts], {})


def factor(codes, levels, *classes):
    return integer(*codes, levels=character(*levels), class_=character(*classes, "factor"))


def tibble(**columns):
    usual = {"id": integer(1, 2, 3), "time": double(1, 1, 1), "a": integer(0, 1, 0), "y": double(0.5, 1, 2)}
    columns = usual | columns
    described = {"names": character(*columns), "row.names": integer(NA, -3)}
    return vector(19, list(columns.values()), described | {"class": character("tbl_df", "tbl", "data.frame")})


def save(path, item, start=b""):
    path.write_bytes(gzip.compress(start + b"X\n" + ints(2, 0x30603, 0x20300) + item))
    return path


def column(data, name="x"):
    return panel(data, baseline="x" if name == "x" else ()).lagged().collect()[name].to_list()


@pytest.mark.parametrize(
    ("name", "compression"), [("rows.rds", "gzip"), ("rows.RData", "xz"), ("rows.rda", "bzip2")]
)
def test_r_files_give_the_clean_result(name, compression, tmp_path):
    rows = messy(60, 3)
    frame = rows.to_pandas().astype({"site": "category"})
    if name.endswith(".rds"):
        rdata.write_rds(tmp_path / name, frame, compression=compression)
    else:
        rdata.write_rda(
            tmp_path / name, {"seed": 1, "other": frame[["w"]], "rows": frame}, compression=compression
        )
    fits = [estimate(panel(data, **MESSY_ROLES), lc.static(1), folds=2) for data in (rows, tmp_path / name)]
    assert_frame_equal(*(fit.curves(draws=20) for fit in fits))


DEFERRED = ints(238, 2) + symbol("deferred_string") + END + ints(2) + integer(7, NA, 9) + integer(0) + END
COLUMNS = {
    "integer": (integer(1, NA, 3), [1, None, 3]),
    "logical": (vector(10, [ints(1), ints(NA), ints(0)], {}), [True, None, False]),
    "text": (character("Malmö", None, "NA"), ["Malmö", None, "NA"]),
    "marked Latin-1": (character(b"Malm\xf6", b"Malm\xe5", b"a", mark=LATIN_1), ["Malmö", "Malmå", "a"]),
    "unmarked": (character(b"Malm\xf6", b"Malm\xe5", b"a", mark=NATIVE), ["Malmö", "Malmå", "a"]),
    "as.character": (DEFERRED, ["7", None, "9"]),
    "factor": (factor([2, NA, 1], ["10", "20"]), ["20", None, "10"]),
    "scaled": (double(-1.5, 0, NAN, dim=integer(3, 1)), [-1.5, 0, None]),
    "Date": (
        double(18262, NAN, -0.5, class_=character("Date")),
        [dt.date(2020, 1, 1), None, dt.date(1969, 12, 31)],
    ),
    "POSIXct": (
        double(0, 1.5, NAN, class_=character("POSIXct", "POSIXt"), tzone=character("Asia/Tokyo")),
        [*(dt.datetime.fromtimestamp(seconds, dt.UTC) for seconds in (0, 1.5)), None],
    ),
    "difftime": (
        double(1, 2.5, NAN, class_=character("difftime"), units=character("weeks")),
        [dt.timedelta(weeks=1), dt.timedelta(weeks=2.5), None],
    ),
    "integer64": (
        double(2**60 + 1, -(2**63), -5, form=">q", class_=character("integer64")),
        [2**60 + 1, None, -5],
    ),
    "labelled": (
        double(3, 1, 2, class_=character("haven_labelled"), labels=double(1, 2, 3, names=character(*"cba"))),
        ["a", "c", "b"],
    ),
    "declared missing": (
        double(-9, 1, 98, class_=character("haven_labelled"), na_values=double(-9), na_range=double(90, 99)),
        [None, 1, None],
    ),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_columns_keep_their_meaning(name, tmp_path):
    item, expected = COLUMNS[name]
    assert column(save(tmp_path / "rows.rds", tibble(x=item))) == expected


def test_factors_are_categories_unless_their_role_needs_numbers(tmp_path):
    grades, years = factor([2, 1, 2], ["low", "high"], "ordered"), factor([2, 2, 2], ["1979", "1980"])
    path = save(tmp_path / "rows.rds", tibble(x=grades, time=years, y=factor([1, 2, 2], ["no", "yes"])))
    assert panel(path)._schema["x"] == pl.Enum(["low", "high"])
    assert column(path, "time") == [1980] * 3 and column(path, "y") == [False, True, True]
    assert column(lc.File(path, missing="low")) == ["high", None, "high"]


def test_the_encoding_of_unmarked_text_can_be_named(tmp_path):
    path = save(tmp_path / "rows.rds", tibble(x=character(*["Łódź".encode("cp1250")] * 3, mark=NATIVE)))
    assert column(lc.File(path, encoding="cp1250")) == ["Łódź"] * 3
    with pytest.warns(lc.LagcurveWarning, match="--encoding"):
        column(path)


@pytest.mark.parametrize(
    "item", [double(*range(6), dim=integer(3, 2), class_=character("Surv")), vector(19, [integer(1)] * 3, {})]
)
def test_a_column_that_is_not_plain_is_refused_only_if_used(item, tmp_path):
    path = save(tmp_path / "rows.rds", tibble(x=item))
    assert column(path, "y") == [0.5, 1, 2]
    with pytest.raises(lc.LagcurveError, match="not one plain value a row"):
        column(path)


def test_one_of_several_data_frames_is_chosen_by_name(tmp_path):
    waves = vector(19, [tibble(y=double(4, 5, 6))], {"names": character("late")})
    path = save(tmp_path / "study.RData", chain({"early": tibble(), "waves": waves}), b"RDX2\n")
    with pytest.raises(lc.LagcurveError, match=r"'early', 'waves\$late'.*--sheet early"):
        panel(path)
    assert column(lc.File(path, sheet="waves$late"), "y") == [4, 5, 6]


def test_files_that_hold_no_table(tmp_path):
    path = tmp_path / "rows.rds"
    with pytest.raises(lc.LagcurveError, match=r"no data frame.*as\.data\.frame"):
        panel(save(path, double(1, 2)))
    for damaged in (tibble()[:-20], tibble(x=factor([1, 2, 3], ["only"]))):
        with pytest.raises(lc.LagcurveError, match="Cannot read"):
            panel(save(path, damaged))


def test_ordered_factors_survive_a_copy_on_disk_and_files_with_fewer_levels(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 0)
    save(tmp_path / "1.rds", tibble(x=factor([2, NA, 1], ["low", "high"], "ordered")))
    save(
        tmp_path / "2.rds",
        tibble(id=integer(4, 5, 6), x=factor([1, 2, 3], ["low", "mid", "high"], "ordered")),
    )
    assert panel(tmp_path)._schema["x"] == pl.Enum(["low", "mid", "high"])
    assert column(tmp_path) == ["high", None, "low", "low", "mid", "high"]
    save(tmp_path / "1.rds", tibble(x=factor([2, NA, 1], ["high", "low"], "ordered")))
    with pytest.warns(lc.LagcurveWarning, match="do not agree on the levels"):
        assert column(tmp_path)[:3] == ["low", None, "high"]
