"""What is ambiguous or damaged is refused, with the place and the option that settles it."""

import datetime as dt
import gzip

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlsxwriter
from helpers import estimate, messy, panel
from polars.testing import assert_frame_equal

import lagcurve as lc


@pytest.fixture
def write(tmp_path):
    def write(separator=",", encoding="utf-8", **columns):
        rows = len(next(iter(columns.values())))
        usual = {"id": range(rows), "time": [1] * rows, "a": [0] * rows, "y": [2] * rows}
        path = tmp_path / "data.csv"
        path.write_text(pl.DataFrame(usual | columns).write_csv(separator=separator), encoding)
        return path

    return write


def column(data, name, **roles):
    return panel(data, **roles).lagged().collect()[name].to_list()


def test_ambiguous_dates(write):
    path = write(time=["01/02/2020", "01/02/2020"])
    with pytest.raises(lc.LagcurveError, match=r"'01/02/2020' on row 2.*date_format.*--date-format"):
        panel(path)
    assert column(lc.File(path, date_format="%d/%m/%Y"), "time")[0] == dt.date(2020, 2, 1)
    assert column(lc.File(path, date_format="%m/%d/%Y"), "time")[0] == dt.date(2020, 1, 2)
    with pytest.raises(lc.LagcurveError, match="No column holds dates written as %Y-%m-%d"):
        panel(lc.File(path, date_format="%Y-%m-%d"))
    with pytest.raises(lc.LagcurveError, match="date"):
        panel(lc.File(path, date_format="%Q"))


@pytest.mark.parametrize(
    ("cells", "options", "first"),
    [
        (["Nov 2019", "Dec 2019", "Jan 2020"], {}, dt.date(2019, 11, 1)),
        (["2019m11", "2019m12", "2020m1"], {}, dt.date(2019, 11, 1)),
        (["2019Q3", "2019-Q4", "2020q1"], {}, dt.date(2019, 7, 1)),
        (["2019-11", "2019-12", "2020-01"], {}, dt.date(2019, 11, 1)),
        (["31122019", "01012020"], {"date_format": "%d%m%Y"}, dt.date(2019, 12, 31)),
        (["1/13/2020 9:00 AM", "1/13/2020 1:00 PM"], {}, dt.datetime(2020, 1, 13, 9)),
        (
            ["2020-01-01T10:00:00+02:00", "2020-01-01T09:00:00Z"],
            {},
            dt.datetime(2020, 1, 1, 8, tzinfo=dt.UTC),
        ),
        (["08", "09", "10"], {}, 8),
    ],
)
def test_times_are_in_the_order_of_time(cells, options, first, write):
    path = write(time=cells, id=[1] * len(cells), y=range(len(cells)))
    assert column(lc.File(path, **options), "y") == list(range(len(cells)))
    assert column(lc.File(path, **options), "time")[0] == first


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["week 1", "week 10", "week 2"], "'week 1' on row 2.*no order"),
        (["2020-01-15", "2020-02-30", "2020-03-15"], "'2020-02-30' on row 3"),
        (["13/01/2020", "14/01/2020", "01/15/2020"], "'01/15/2020' on row 4"),
        (["13/01/67", "13/01/68", "13/01/69"], "century"),
        (["1", "2", "last"], "'last' on row 4"),
        (["1", "", "2"], "null on row 3"),
    ],
)
def test_bad_times(cells, message, write):
    with pytest.raises(lc.LagcurveError, match=message):
        panel(write(time=cells))


@pytest.mark.parametrize(
    ("separator", "cell"), [(",", "1,234"), ("\t", "1,234"), (";", "1.234"), (";", "1,234")]
)
def test_ambiguous_marks(separator, cell, write):
    path = write(separator, y=["5", cell])
    with pytest.raises(lc.LagcurveError, match=rf"'{cell}' on row 3.*decimal.*--decimal"):
        panel(path)
    assert column(lc.File(path, decimal=cell[1]), "y") == [5, 1.234]
    assert column(lc.File(path, decimal=".,".replace(cell[1], "")), "y") == [5, 1234]


@pytest.mark.parametrize(
    ("separator", "cell", "other", "value"),
    [
        (",", "1.234", "7", 1.234),
        (",", "1,234", "0.5", 1234),
        (";", "1,234", "0,5", 1.234),
        (";", "1.234", "0,5", 1234),
        (";", "1.234", "0.5", 1.234),
        (",", "1.234", "1,2", None),
        (";", "1,234", "250.1", None),
    ],
)
def test_other_columns_settle_a_mark_only_if_the_delimiter_agrees(separator, cell, other, value, write):
    path = write(separator, y=[cell], other=[other])
    if value is None:
        with pytest.raises(lc.LagcurveError, match="decimal"):
            panel(path)
    else:
        assert column(path, "y") == [value]


@pytest.mark.parametrize(
    "ids",
    [
        ["007", "07", "7"],
        ["1234567890123456788", "1234567890123456789"],
        ["9999999999999999998", "9999999999999999999"],
        ["1.1", "1.10"],
        ["1000", "1E3"],
        ["y", "yes"],
    ],
)
def test_ids_stay_distinct(ids, write, tmp_path):
    assert [str(unit) for unit in column(write(id=ids), "id")] == ids
    for unit in ids:
        (tmp_path / "hive" / f"id={unit}").mkdir(parents=True)
        pl.DataFrame({"time": 1, "a": 0, "y": 1.5}).write_parquet(
            tmp_path / "hive" / f"id={unit}" / "0.parquet"
        )
    assert [str(unit) for unit in column(tmp_path / "hive", "id")] == ids


def test_a_date_format_binds_the_times_that_use_it(write):
    path = write(time=[2020], born=["01/02/1990"])
    assert column(lc.File(path, date_format="%d/%m/%Y"), "born", baseline="born") == [dt.date(1990, 2, 1)]
    with pytest.raises(lc.LagcurveError, match=r"'32122019' on row 2.*as %d%m%Y"):
        panel(lc.File(write(time=["32122019", "01012020"]), date_format="%d%m%Y"))


def test_letters_are_booleans_only_in_pairs(write):
    assert column(write(x=["Y", "n"]), "x", baseline="x") == [True, False]
    assert column(write(x=["N", "F", "T"]), "x", baseline="x") == ["N", "F", "T"]


def test_ids_that_a_spreadsheet_has_rounded(write, tmp_path):
    with pytest.raises(lc.LagcurveError, match=r"rounded.*1\.23457E\+18"):
        panel(write(id=["1.23457E+18", "2.5E+18"]))
    pl.DataFrame({"id": 1.234567890123456789e18, "time": 1, "a": 0, "y": 1}).write_excel(
        tmp_path / "ids.xlsx"
    )
    with pytest.raises(lc.LagcurveError, match="rounded"):
        panel(tmp_path / "ids.xlsx")


def test_an_id_that_looks_missing(write):
    path = write(id=["DE", "NA"])
    with pytest.raises(lc.LagcurveError, match=r"row 3.*'NA'.*--text id"):
        panel(path)
    assert column(lc.File(path, text="id"), "id") == ["DE", "NA"]


@pytest.mark.parametrize("role", ["covariates", "baseline", "treatment", "outcome"])
@pytest.mark.parametrize("position", [0, 2_500])
def test_a_stray_word_is_named_with_its_row(role, position, write):
    cells = [str(index % 3) for index in range(3_000)]
    cells[position] = "refused"
    path = write(x=cells)
    with pytest.raises(lc.LagcurveError, match=f"'x'.*'refused' on row {position + 2:,} of .*missing"):
        panel(path, **{role: "x"})
    assert panel(lc.File(path, missing="refused"), **{role: "x"})._schema["x"] == pl.Int64


def test_a_stray_word_matters_only_where_the_column_is_used(write):
    path = write(x=["1", "2", "3+"] * 2, a=[0, 1] * 3)
    with pytest.raises(lc.LagcurveError, match=r"'3\+' on row 4"):
        estimate(panel(path), lc.policy("x > 1"))
    assert column(lc.File(path, text="x"), "x", covariates="x") == ["1", "2", "3+"] * 2


def test_a_stray_word_in_a_frame():
    rows = pl.DataFrame({"id": range(4), "time": 1, "a": 0, "y": 1.5, "x": ["1", "2", "two", "1"]})
    with pytest.raises(lc.LagcurveError, match="row 3, with 'two'"):
        panel(rows, covariates="x").summary()
    assert panel(rows.cast({"x": pl.Categorical}), covariates="x").summary().height == 1


@pytest.mark.parametrize("cells", [["$5", "$6"], ["5%", "6%"], ["(5)", "6"], ["1.5", "1,5"], ["none", "5"]])
def test_decorated_numbers_are_not_categories(cells, write):
    with pytest.raises(lc.LagcurveError, match="holds numbers"):
        panel(write(x=cells), covariates="x")


def test_missing_codes_spare_ids_and_times(write, tmp_path):
    path = write(id=[9, 10, 11], time=[9] * 3, y=["9", "9.0", "1.5"])
    pl.read_csv(path).write_parquet(tmp_path / "data.parquet")
    for data in (path, tmp_path / "data.parquet"):
        rows = panel(lc.File(data, missing=9)).lagged().select("id", "time", "y").collect().rows()
        assert rows == [(9, 9, None), (10, 9, None), (11, 9, 1.5)]


def test_leading_zeros_are_codes_unless_said_otherwise(write):
    path = write(x=["01", "1", "10"])
    assert column(path, "x", baseline="x") == ["01", "1", "10"]
    assert column(lc.File(path, numbers="x"), "x", baseline="x") == [1, 1, 10]
    assert "codes such as '01'" in str(estimate(panel(path, baseline="x"), lc.natural(), folds=1))


def test_levels_typed_in_two_ways(write):
    path = write(x=["North", "north", "South"])
    with pytest.warns(lc.LagcurveWarning, match="'North', 'north'"):
        panel(path, baseline="x").summary()
    assert panel(lc.File(path, text="x"), baseline="x").summary().height == 1


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1252", "Besançon"), ("cp1251", "Москва"), ("cp932", "東京都")]
)
def test_a_guessed_code_page_is_announced_where_it_matters(encoding, word, write):
    path = write(encoding=encoding, x=[word])
    assert panel(path).summary().height == 1
    with pytest.warns(lc.LagcurveWarning, match="not UTF-8.*--encoding"):
        panel(path, baseline="x").summary()
    assert column(lc.File(path, encoding=encoding), "x", baseline="x") == [word]


def test_a_wanted_name_settles_the_code_page(write):
    assert column(write(encoding="cp1251", **{"доза": [3]}), "доза", baseline="доза") == [3]


HEAD = b"id,time,a,y\n1,1,0,2\n"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("cut.csv", HEAD + b"2,1,0", "Row 3 .* has 3 fields"),
        ("long.csv", HEAD + b"2,1,0,1,5\n", "Row 3 .* has 5 fields"),
        ("quote.csv", HEAD + b'2,1,0,"1\n3,1,0,1\n', "Row 3 .* quote"),
        ("total.csv", HEAD + b"Total,,0,2\n", "'time' is null on row 3"),
        ("twice.csv", b"id,time,a,y,y\n1,1,0,2,3\n", "more than one column called 'y'"),
        (
            "mixed.csv",
            "id,time,a,y\n1,1,é,2\n2,1,é,2\n".encode() + b"3,1,\xe9,2\n",
            "Line 4 .* not valid utf-8",
        ),
        ("empty.csv", b"", "is empty"),
        ("header.csv", b"id,time,a,y\n", "no rows"),
        ("headless.csv", b"1,1,0,2\n", "no column 'id'"),
        ("cut.csv.gz", gzip.compress(HEAD * 99)[:-9], "Cannot read"),
        ("book.csv", b"PK\x03\x04\0\0", "workbook"),
        ("array.jsonl", b'[{"id": 1},\n{"id": 2}]', "Line 1 .* JSON object"),
        ("cut.jsonl", b'{"id": 1}\n{"id": ', "Line 2 .* JSON object"),
        ("text.xlsx", HEAD, "as a workbook"),
        ("text.dta", HEAD, "as a Stata"),
        ("text.sas7bdat", HEAD, "as a Stata, SAS"),
        ("text.parquet", HEAD, "Cannot read"),
        ("letter.docx", HEAD, "'.docx'"),
    ],
    ids=lambda value: value if isinstance(value, str) and "." in value[-9:] else "",
)
def test_damaged_files(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(lc.LagcurveError, match=message):
        panel(tmp_path / name).summary()


def test_files_with_different_columns(tmp_path):
    (tmp_path / "1.csv").write_bytes(HEAD)
    (tmp_path / "2.csv").write_bytes(b"id,time,a\n2,1,0\n")
    with pytest.raises(lc.LagcurveError, match="only one has 'y'"):
        panel(tmp_path)


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "klingon"},
        {"encoding": "hex"},
        {"delimiter": ";;"},
        {"decimal": ";"},
        {"date_format": "dd/mm/yyyy"},
        {"header_row": 0},
        {"header_row": 50},
        {"sheet": "Data"},
        {"text": "absent"},
    ],
)
def test_bad_options(options, write):
    with pytest.raises(lc.LagcurveError, match=next(iter(options))):
        panel(lc.File(write(y=[1]), **options))


def test_a_given_delimiter_and_header_row(tmp_path):
    (tmp_path / "odd.txt").write_text("id:time:a:y\nid:time:a:y\n1:1:0:2.5\n")
    assert column(lc.File(tmp_path / "odd.txt", delimiter=":", header_row=2), "y") == [2.5]


def test_sheets_and_error_cells(tmp_path):
    path = tmp_path / "book.xlsx"
    with xlsxwriter.Workbook(path) as book:
        for name, result in (("2023", "#N/A"), ("2024", "#DIV/0!"), ("Empty", None)):
            sheet = book.add_worksheet(name)
            if result:
                for row, cells in enumerate([["id", "time", "a", "y"], [1, 1, 0, 2.5], [2, 1, 0]], 1):
                    sheet.write_row(row, 1, cells)
                sheet.write_formula(3, 4, "=1/0", None, result)
    with pytest.raises(lc.LagcurveError, match=r"'2023', '2024'.*--sheet"):
        panel(path)
    assert column(lc.File(path, sheet="2023"), "y") == column(lc.File(path, sheet=1), "y") == [2.5, None]
    with pytest.raises(lc.LagcurveError, match="'#ERROR' on row 4"):
        panel(lc.File(path, sheet="2024"))
    with pytest.raises(lc.LagcurveError, match="no header"):
        panel(lc.File(path, sheet="Empty"))
    with pytest.raises(lc.LagcurveError, match="no sheet 'Data'"):
        panel(lc.File(path, sheet="Data"))


def test_labels_on_some_values_warn(tmp_path):
    rows = pd.DataFrame({"id": [1, 2, 3], "time": 1, "a": 0, "y": [1.5, 2.5, -9]})
    pyreadstat.write_dta(rows, tmp_path / "survey.dta", variable_value_labels={"y": {-9: "refused"}})
    with pytest.warns(lc.LagcurveWarning, match="-9 = refused.*--missing=-9"):
        panel(tmp_path / "survey.dta").summary()
    assert column(lc.File(tmp_path / "survey.dta", missing=-9), "y") == [1.5, 2.5, None]


ROWS = messy(80, 3).with_columns(smoker=(pl.col("l") > 0).cast(pl.Int64))
IN_WORDS = {
    "static": (lc.static("yes"), lc.static(1)),
    "result": (lc.policy("CASE WHEN l > 0 THEN 'yes' ELSE 'no' END"), lc.policy("l > 0")),
    "branch": (
        lc.policy("CASE WHEN l > 0 THEN 'no' ELSE a END"),
        lc.policy("CASE WHEN l > 0 THEN 0 ELSE a END"),
    ),
    "compared": (lc.policy("smoker = 'yes' AND a <> 'no'"), lc.policy("smoker = 1 AND a <> 0")),
    "member": (lc.policy("smoker IN ('no')"), lc.policy("smoker = 0")),
    "switch": (lc.policy("CASE smoker WHEN 'no' THEN 'yes' ELSE 'no' END"), lc.policy("smoker = 0")),
    "lag": (lc.policy("""COALESCE("a[t-1]", 'no') = 'yes'"""), lc.policy('COALESCE("a[t-1]", 0) = 1')),
    "polars": (lc.policy(pl.col("smoker") == "yes"), lc.policy("smoker = 1")),
    "both": (lc.policy("smoker = 'yes' OR smoker = a"), lc.policy("smoker = 1 OR smoker = a")),
}


@pytest.fixture(params=["csv", "dta", "sav"])
def worded(request, tmp_path):
    path, words = tmp_path / f"worded.{request.param}", {0: "no", 1: "yes"}
    if request.param == "csv":
        ROWS.with_columns(pl.col("a", "smoker").replace_strict(words)).write_csv(path)
    else:
        writer = getattr(pyreadstat, f"write_{request.param}")
        writer(ROWS.to_pandas(), path, variable_value_labels={"a": words, "smoker": words})
    return panel(path, covariates=["l", "smoker"])


def test_policies_in_the_files_own_words(worded):
    in_words = estimate(worded, {name: pair[0] for name, pair in IN_WORDS.items()})
    in_codes = estimate(
        panel(ROWS, covariates=["l", "smoker"]), {name: pair[1] for name, pair in IN_WORDS.items()}
    )
    assert_frame_equal(in_words.curves(), in_codes.curves())


def test_words_that_are_not_levels(worded):
    for rule in ("'maybe'", "smoker = 'maybe'", "CAST(smoker AS TEXT) = 'yes'"):
        with pytest.raises(lc.LagcurveError, match=r"'maybe'|Compare the column itself"):
            estimate(worded, lc.policy(rule))


def test_rules_and_folds_find_headers_in_another_case(tmp_path):
    rows = ROWS.with_columns(fold=pl.col("id") % 2)
    rows.rename(str.upper).write_csv(tmp_path / "capitals.csv")
    fits = [
        estimate(panel(data), lc.policy("l > 0"), folds="fold") for data in (rows, tmp_path / "capitals.csv")
    ]
    assert_frame_equal(fits[0].curves(), fits[1].curves())


def test_a_tilde_that_names_no_user_is_part_of_the_name():
    with pytest.raises(lc.LagcurveError, match="No data file found"):
        panel("~$book.xlsx")


def test_one_missing_code_may_be_of_any_type():
    assert lc.File("rows.csv", missing=np.int64(-9)).missing == ("-9",)
    assert lc.File("rows.csv", missing=None).missing == ()


@pytest.mark.parametrize(("dtype", "first_rounded"), [(pl.Float64, 2**53), (pl.Float32, 2**24)])
@pytest.mark.parametrize("in_a_file", [False, True])
def test_ids_that_floating_point_may_have_merged_draw_a_warning(dtype, first_rounded, in_a_file, tmp_path):
    def summary(largest):
        rows = pl.DataFrame({"id": pl.Series([1, largest], dtype=dtype), "time": 1, "a": [0, 1], "y": 2.5})
        rows.write_parquet(tmp_path / "rows.parquet")
        return panel(tmp_path / "rows.parquet" if in_a_file else rows).summary()

    assert summary(first_rounded - 1)["at_risk"].item() == 2
    with pytest.warns(lc.LagcurveWarning, match="stored as rounded numbers"):
        summary(first_rounded + 1)


def test_any_file_of_semicolons_puts_a_point_in_doubt(tmp_path):
    (tmp_path / "a.csv").write_text("id,time,a,y\n1,1,0,950\n")
    (tmp_path / "b.csv").write_text("id;time;a;y\n2;1;1;1.234\n")
    with pytest.raises(lc.LagcurveError, match="decimal"):
        panel(tmp_path)
