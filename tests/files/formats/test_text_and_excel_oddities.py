"""Valid text files and workbooks that the libraries underneath misread."""

import csv
import datetime as dt
import struct
import zipfile

import pytest
import xlsxwriter
from helpers import panel

import lagcurve as lc

HEADER = ["id", "time", "a", "y", "x"]


def column(data, name="x"):
    return panel(data, baseline=name).lagged().collect()[name].to_list()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("name", ["x^2", "xچ"])
def test_a_header_that_starts_like_compressed_data(name, encoding, tmp_path):
    (tmp_path / "rows.csv").write_text(f"{name},id,time,a,y\n1,1,1,0,1.5\n4,2,1,1,2.5\n", encoding)
    assert column(tmp_path / "rows.csv", name) == [1, 4]


def test_a_long_quoted_note(tmp_path):
    limit = csv.field_size_limit()
    note = "a\n" + "b" * limit
    (tmp_path / "rows.csv").write_text(f'id,time,a,y,x\n1,1,0,1.5,"{note}"\n2,1,1,2.5,c\n')
    assert column(tmp_path / "rows.csv") == [note, "c"]
    assert csv.field_size_limit() == limit


def write_ods(path, times):
    def row(*cells):
        return f"<table:table-row>{''.join(cells)}</table:table-row>"

    def cell(value):
        if isinstance(value, int):
            return f'<table:table-cell office:value-type="float" office:value="{value}"/>'
        if value.lstrip("-").startswith("PT"):
            return f'<table:table-cell office:value-type="time" office:time-value="{value}"/>'
        return f'<table:table-cell office:value-type="string"><text:p>{value}</text:p></table:table-cell>'

    rows = [
        row(*map(cell, HEADER)),
        *(row(*map(cell, (unit, 1, 0, 2, time))) for unit, time in enumerate(times)),
    ]
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="Sheet">{"".join(rows)}</table:table>')
    return path


def test_opendocument_times_are_durations(tmp_path):
    path = write_ods(tmp_path / "book.ods", ["PT01H02M03S", "PT30H00M00.5S", "-PT02H00M00S", "NA"])
    assert column(path) == [*(dt.timedelta(seconds=seconds) for seconds in (3723, 108_000.5, -7200)), None]
    with pytest.raises(lc.LagcurveError, match=r"'x' holds durations.*'refused' on row 3"):
        column(write_ods(path, ["PT01H02M03S", "refused", "PT01H02M04S"]))
    assert column(lc.File(path, missing="refused"))[:2] == [dt.timedelta(seconds=3723), None]


def test_excel_durations_are_not_dates(tmp_path):
    days = [0.25, 59.5, 60.5]
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet, hours = book.add_worksheet(), book.add_format({"num_format": "[h]:mm:ss"})
        sheet.write_row(0, 0, HEADER)
        for row, span in enumerate([*days, "NA"], 1):
            sheet.write_row(row, 0, [row, 1, 0, 2])
            sheet.write(row, 4, span, hours)
    assert column(tmp_path / "book.xlsx") == [*map(dt.timedelta, days), None]


def write_xls(path, rows, code_page):
    """An Excel 97 workbook of one sheet, in a compound file of 512-byte sectors."""

    def record(kind, body):
        return struct.pack("<HH", kind, len(body)) + body

    def start(kind):
        return record(0x809, struct.pack("<HH12x", 0x600, kind))

    def cell(row, position, value):
        place = struct.pack("<HHH", row, position, 0)
        if not isinstance(value, str):
            return record(0x203, place + struct.pack("<d", value))
        text = value.encode("ascii" if value.isascii() else "utf-16-le")
        return record(0x204, place + struct.pack("<H?", len(value), not value.isascii()) + text)

    def entry(name, kind, child, first, size):
        title = f"{name}\0".encode("utf-16-le")
        return struct.pack("<64sHBB3i36xiQ", title, len(title), kind, 1, -1, -1, child, first, size)

    opening = start(5) + record(0xE1, b"\xb0\x04") + record(0x42, struct.pack("<H", code_page))
    book = opening + record(0x85, struct.pack("<IHBBc", len(opening) + 17, 0, 1, 0, b"S")) + record(0xA, b"")
    cells = (cell(row, *each) for row, values in enumerate(rows) for each in enumerate(values))
    stream = (book + start(0x10) + b"".join(cells) + record(0xA, b"")).ljust(4096, b"\0")
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H6x", 0x3E, 3, 0xFFFE, 9, 6)
    header += struct.pack("<10i", 0, 1, 1, 0, 4096, -2, 0, -2, 0, 0)
    sectors = struct.pack("<10i", -3, -2, *range(3, 10), -2)
    folder = entry("Root Entry", 5, 1, -2, 0) + entry("Workbook", 2, -1, 2, 4096)
    path.write_bytes(
        header.ljust(512, b"\xff") + sectors.ljust(512, b"\xff") + folder.ljust(512, b"\0") + stream
    )
    return path


@pytest.mark.parametrize("code_page", [1200, 1252, 932])
def test_excel_97_text_is_unicode_whatever_the_code_page(code_page, tmp_path):
    towns = ["Lund", "Malmö", "東京"]
    rows = [HEADER, *([unit, 1, 0, 2.5, town] for unit, town in enumerate(towns))]
    assert column(write_xls(tmp_path / "book.xls", rows, code_page)) == towns


def test_a_workbook_on_which_the_library_panics(tmp_path):
    path = write_xls(tmp_path / "book.xls", [HEADER, [1, 1, 0, 2.5, "Lund"]], 1200)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(lc.LagcurveError, match=r"as a workbook.*complete"):
        panel(path)
