"""Text and times from Stata, SAS and SPSS files are those that were stored."""

import datetime as dt

import pandas as pd
import polars as pl
import pyreadstat
import pytest
from helpers import panel

import lagcurve as lc
from lagcurve.files.formats.stata_sas_spss import exact_values
from lagcurve.files.formats.stata_sas_spss import read as statistical

WRITERS = {
    "12.dta": lambda *given, **options: pyreadstat.write_dta(*given, version=12, **options),
    "13.dta": lambda *given, **options: pyreadstat.write_dta(*given, version=13, **options),
    "14.dta": lambda *given, **options: pyreadstat.write_dta(*given, version=14, **options),
    "sas.xpt": pyreadstat.write_xport,
    "spss.sav": pyreadstat.write_sav,
    "spss.zsav": lambda *given, **options: pyreadstat.write_sav(*given, compress=True, **options),
    "spss.por": pyreadstat.write_por,
}
WITH_TEXT = ["12.dta", "13.dta", "14.dta", "sas.xpt", "spss.sav"]


def write(path, values, name="X", **options):
    rows = pd.DataFrame({"id": range(len(values)), "time": 1, "a": 0, "y": 1.5, name: values})
    WRITERS[path.name](rows, path, **options)
    return path


def write_bytes(path, texts):
    """The writers know only UTF-8, so stand-ins of the same length are overwritten."""
    stand_ins = [chr(ord("J") + index).ljust(len(text), "Q") for index, text in enumerate(texts)]
    content = write(path, stand_ins).read_bytes()
    for stand_in, text in zip(stand_ins, texts, strict=True):
        content = content.replace(stand_in.encode(), text)
    path.write_bytes(content)
    return path


def column(data, name="x"):
    return panel(data, baseline=name).lagged().collect()[name].to_list()


@pytest.mark.parametrize("name", WITH_TEXT)
@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_accents_that_fill_their_field_are_kept(name, encoding, tmp_path):
    towns = ["Norrmalmö", "Norrmalmå", "Šibenik à"]
    assert column(write_bytes(tmp_path / name, [town.encode(encoding) for town in towns])) == towns


@pytest.mark.parametrize("name", WITH_TEXT)
@pytest.mark.parametrize(
    ("encoding", "town"), [("cp1251", "Москва"), ("cp932", "東京都"), ("cp1250", "Łódź")]
)
def test_an_encoding_is_honoured_and_a_doubtful_guess_is_announced(name, encoding, town, tmp_path):
    path = write_bytes(tmp_path / name, [town.encode(encoding)])
    assert column(lc.File(path, encoding=encoding)) == [town]
    assert panel(path).summary().height == 1
    with pytest.warns(lc.LagcurveWarning, match="was taken to be.*--encoding"):
        column(path)


def test_names_and_labels_are_decoded_like_the_text(tmp_path):
    labels = {1: "JQQQ", 2: "low", 3: "high", 4: "unused"}
    path = write(tmp_path / "13.dta", [3, 1, 2], "KQQQ", variable_value_labels={"KQQQ": labels})
    content = path.read_bytes().replace(b"JQQQ", "ноль".encode("cp1251"))
    path.write_bytes(content.replace(b"KQQQ", "доза".encode("cp1251")))
    file = lc.File(path, encoding="cp1251")
    assert column(file, "доза") == ["high", "ноль", "low"]
    assert panel(file)._schema["доза"] == pl.Enum(["ноль", "low", "high", "unused"])


def test_bytes_that_do_not_decode_merge_no_levels(tmp_path):
    path = write_bytes(tmp_path / "spss.sav", ["Växjö".encode(), "Umeå".encode(), b"Malm\xc3", b"Malm\xc4"])
    with pytest.warns(lc.LagcurveWarning, match="not valid utf-8"):
        assert column(path) == ["Växjö", "Umeå", r"Malm\xc3", r"Malm\xc4"]
    with pytest.raises(lc.LagcurveError, match=r"not valid utf-8.*another encoding"):
        column(lc.File(path, encoding="utf-8"))


def test_a_portable_file_cannot_hold_accents(tmp_path):
    path = write_bytes(tmp_path / "spss.por", [b"Malm\xf6", b"Malm\xe5"])
    with pytest.raises(lc.LagcurveError, match=r"Save the data as \.sav"):
        column(path)
    with pytest.raises(lc.LagcurveError, match="encoding does not apply"):
        panel(lc.File(path, encoding="cp1252"))


@pytest.mark.parametrize("name", WRITERS)
def test_text_stays_on_its_row_when_a_file_is_read_in_pieces(name, tmp_path, monkeypatch):
    monkeypatch.setattr(statistical, "_BATCH_CELLS", 1)
    monkeypatch.setattr(exact_values, "_FIRST_READ_CELLS", 1_300)
    texts = [f"row {row}" if row % 7 else "" for row in range(3_501)]
    rows = panel(write(tmp_path / name, texts))._frame.collect()
    assert rows["id"].to_list() == list(range(3_501))
    assert rows["X"].to_list() == [text or None for text in texts]


@pytest.mark.parametrize("name", ["sas.xpt", "spss.sav", "spss.por"])
def test_times_beyond_a_day_are_durations(name, tmp_path):
    def read(*hours):
        return column(
            write(tmp_path / name, [3600.0 * each for each in hours], variable_format={"X": "TIME8"})
        )

    assert read(1, 30, -2, float("nan")) == [*(dt.timedelta(hours=hours) for hours in (1, 30, -2)), None]
    assert read(1, 23.5) == [dt.time(1), dt.time(23, 30)]


def test_files_of_short_and_long_times_form_one_table(tmp_path):
    for unit, hours in enumerate((1, 30)):
        rows = pd.DataFrame({"id": [unit], "time": 1, "a": 0, "y": 1.5, "x": 3600.0 * hours})
        pyreadstat.write_sav(rows, tmp_path / f"{unit}.sav", variable_format={"x": "TIME8"})
    assert column(tmp_path) == [dt.timedelta(hours=1), dt.timedelta(hours=30)]


def test_a_stata_instant_shown_as_a_clock_keeps_its_day(tmp_path):
    path = write(tmp_path / "14.dta", [3.6e6, 25 * 3.6e6], variable_format={"X": "%tcHH:MM"})
    assert column(path) == [dt.datetime(1960, 1, 1, 1), dt.datetime(1960, 1, 2, 1)]


def test_a_transport_file_that_is_cut_or_holds_two_tables(tmp_path):
    path = write(tmp_path / "sas.xpt", [0.5] * 40)
    content = path.read_bytes()
    path.write_bytes(content[:-200])
    with pytest.warns(lc.LagcurveWarning, match="rows may be missing"):
        panel(path)
    path.write_bytes(content + content[240:])
    with pytest.raises(lc.LagcurveError, match="several data sets"):
        panel(path)


@pytest.mark.parametrize(("name", "form"), [("14.dta", "%td"), ("sas.xpt", "DATE9.")])
def test_a_code_for_missing_is_no_date(name, form, tmp_path):
    path = write(tmp_path / name, [366.0, -99.0], variable_format={"X": form})
    assert column(lc.File(path, missing=-99)) == [dt.date(1961, 1, 1), None]
    times = lc.bin_times(lc.File(path, missing=-99), id="id", time="x", every="1d").collect()["x"]
    assert times.to_list() == [dt.date(1961, 1, 1), dt.date(1959, 9, 24)]
