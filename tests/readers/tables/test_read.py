import bz2
import gzip
import io
import lzma
import zipfile

import openpyxl
import pytest

from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.tables import files, read_document, read_tables

TEXT = "day,Café,B\n2024-01-15,1.5,2\n2024-01-16,2.5,3\n2024-01-17,3.5,4\n2024-01-18,4.5,5\n"


@pytest.fixture
def read(tmp_path):
    def read(content, messages=None, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_tables(path, messages or Messages(), **options)

    return read


def zipped(**members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return data.getvalue()


SAVED = {
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    **{f"ends {end!r}": TEXT.replace("\n", end) for end in ("\r", "\r\n", "\r\r\n", ",\n", "\n\n", "\n,,\n")},
    **{f"cells {mark!r}": TEXT.replace(",", mark) for mark in (";", "\t", "|", ", ", " ", "    ", " ; ")},
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "zip": zipped(data=TEXT),
    "decimal comma": TEXT.replace(",", ";").replace(".", ","),
    "declared separator": "sep=;\n" + TEXT.replace(",", ";"),
    "whole lines quoted": "\n".join(f'"{line}"' for line in TEXT.splitlines()),
    "text around": f"Report, final\nMade,2024-02-01\n\n{TEXT}Total,12,14\n\nSource: a test, 2024\n",
    "comment within": TEXT.replace("2024-01-17", "# closed, for once, here\n2024-01-17"),
    "header repeated": TEXT.replace("2024-01-17", "day,Café,B\n2024-01-17"),
    "line break in a name": TEXT.replace("Café", '"Café\n"'),
    "no name over the dates": TEXT.removeprefix("day,"),
}


@pytest.mark.parametrize("form", SAVED)
def test_one_table_saved_in_many_ways(form, read):
    (table,) = read(SAVED[form])
    assert table.header[-1][1:3] == ["Café", "B"]
    numbers = table.load([], {1: "Café", 2: "B"}).numbers
    assert (numbers[1].tolist(), numbers[2].tolist()) == ([1.5, 2.5, 3.5, 4.5], [2, 3, 4, 5])


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("gbk", "日期,收盘价,成交量"),
        ("cp932", "日付,調整後終値,出来高"),
        ("cp1251", "Дата,Закрытие,Объём"),
        ("cp949", "날짜,종가,거래량"),
    ],
)
def test_a_guessed_code_page_is_warned_of_and_can_be_given(encoding, header, read):
    data, messages = TEXT.replace("day,Café,B", header).encode(encoding), Messages()
    assert read(data, messages)[0].header == [header.split(",")]
    assert "encoding=" in messages.warnings[0]
    assert read(data, encoding=encoding)[0].header == [header.split(",")]


def test_stacked_tables_keep_their_titles_and_line_numbers(read):
    first, second = read(f"One\n{TEXT}\nTwo\n{TEXT.replace('Café,B', '7203,6758')}")
    assert (first.title, second.title, second.header) == ("One", "Two", [["day", "7203", "6758"]])
    assert second.lines.tolist() == [10, 11, 12, 13]


def test_a_cell_of_several_lines_is_one_cell_for_every_reader(tmp_path):
    (tmp_path / "a.csv").write_text('x,note\n1,5" pipe\n2, "a\n""b""\nc"\n3,d\n')
    document = read_document(tmp_path / "a.csv", Messages())
    assert list(document.rows(document.sheets[0][1]))[2:6] == [["2", 'a "b" c'], [], [], ["3", "d"]]
    assert document.tables(Messages())[0].lines.tolist() == [2, 3, 6]


@pytest.mark.parametrize(
    ("row", "cells"),
    [
        ('2,5" pipe,"a\nb"', ["2", '5" pipe', "a b"]),
        ('2,"a\nb",5" pipe', ["2", "a b", '5" pipe']),
        ('2,"a\nb","c\nd"', ["2", "a b", "c d"]),
        ('2,"a,","b,"', ["2", "a,", "b,"]),
    ],
)
def test_a_cell_of_several_lines_beside_other_quotation_marks(row, cells, read):
    (table,) = read(f'x,part,note\n1,a,b\n{row}\n3,6" pipe,d\n')
    assert table.sample.tolist() == [["1", "a", "b"], cells, ["3", '6" pipe', "d"]]


def test_a_quote_left_open_does_not_swallow_the_next_row(tmp_path):
    (tmp_path / "a.csv").write_text('x,note\n1,"a\n2,"b"\n3,"c\nd"\n')
    document = read_document(tmp_path / "a.csv", Messages())
    assert list(document.rows(document.sheets[0][1]))[1:4] == [["1", "a"], ["2", "b"], ["3", "c d"]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("day,A\n", "no rows of numbers"),
        ("<!DOCTYPE html><p>Too many requests", "web page"),
        (b"PAR1....", "Parquet"),
        (bytes(range(256)) * 9, "not a text file"),
        (gzip.compress(TEXT.encode())[:-12], "damaged"),
        (zipped(a=TEXT, b=TEXT), "holds a and b"),
        (zipped(**{"[Content_Types].xml": "x"}), "workbook cannot be read"),
        (TEXT.replace("2.5,3", "2.5"), "line 3 has 2 cells"),
        (TEXT.replace("2.5,3", "2,5,3"), "line 3 has 4 cells"),
        (TEXT.replace(".", ","), "header in line 1 has 3 names"),
        (TEXT.replace("2.5", '"2.5'), "line 3 opens a quotation mark"),
        (TEXT.replace("2.5", "n.v.t."), "line 3: A is 'n.v.t.'"),
        (TEXT.replace("2.5", '"2,5"'), "line 3: A is '2,5'.*decimal=comma"),
        (TEXT.replace("2.5", "2.5%"), "line 3: .*percent sign"),
        ("day;A;B\n2024-01-15;987;1\n2024-01-16;1.023;1\n", "987 and 1.023.*decimal="),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_what_cannot_be_read_is_explained(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content)[0].load([], {1: "A", 2: "B"})


def test_a_missing_file_and_a_folder(tmp_path):
    with pytest.raises(ValueError, match="no such file"):
        read_tables(tmp_path / "absent.csv", Messages())
    with pytest.raises(ValueError, match="folder"):
        read_tables(tmp_path, Messages())


def test_a_file_over_the_limit_is_refused_by_its_size(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(files.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="over the limit of 300 MB"):
        read_tables(tmp_path / "huge.csv", Messages())


@pytest.mark.parametrize(
    "packed", [gzip.compress(TEXT.encode() * 100), zipped(data=TEXT * 100)], ids=["gzip", "zip"]
)
def test_the_limit_holds_for_the_unpacked_size(packed, read, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 1000)
    assert len(packed) < 1000
    with pytest.raises(ValueError, match="over the limit"):
        read(packed)


def test_a_stray_cell_far_out_in_a_sheet_is_refused(read):
    book, data = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = book.active["ZZ900000"] = 1
    book.save(data)
    with pytest.raises(ValueError, match="900,000 rows by 702 columns"):
        read(data.getvalue())
