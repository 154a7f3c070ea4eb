"""However a table is saved, both readers give what they give for the clean file."""

import contextlib
import gzip
import io
import zipfile
from datetime import date, datetime

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxrisk import ReadError, read_history, read_option_chain
from jaxrisk.io import decoding, grids
from jaxrisk.io.dates import to_date
from jaxrisk.io.numerals import to_number

CLEAN = {
    read_option_chain: "date,expiry,strike,type,bid,ask,note\n"
    "2024-01-15,2024-02-16,1200.5,call,10.25,10.5,café\n"
    "2024-01-15,2024-02-16,1300.5,put,,12.5,x\n",
    read_history: "Date,Société,B\n2024-01-15,1200.5,10.25\n2024-02-16,1300.5,\n",
}


def european(text):
    return text.replace(",", ";").replace(".", ",")


def dated(spelling):
    return lambda text: text.replace("2024-01-15", f"{date(2024, 1, 15):{spelling}}").replace(
        "2024-02-16", f"{date(2024, 2, 16):{spelling}}"
    )


def zipped(text):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("table.csv", text)
    return buffer.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, text in sheets.items():
        sheet = book.create_sheet(title)
        for line in text.splitlines():
            sheet.append([typed(cell) for cell in line.split(",")])
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def typed(cell):
    for convert in (float, datetime.fromisoformat):
        with contextlib.suppress(ValueError):
            return convert(cell)
    return cell or None


SAVED = {
    **{
        name: lambda t, e=name: t.encode(e)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "old line ends": lambda t: t.replace("\n", "\r"),
    "tabs": lambda t: t.replace(",", "\t"),
    "bars": lambda t: t.replace(",", "|"),
    "declared separator": lambda t: "sep=;\n" + t.replace(",", ";"),
    "spaces after commas": lambda t: t.replace(",", ", "),
    "decimal commas": european,
    "thousands points": lambda t: european(t).replace("1200", "1.200"),
    "thousands spaces": lambda t: european(t).replace("1200", "1\u202f200"),
    "thousands commas": lambda t: t.replace("1200.5", '"$1,200.50"'),
    "titles and footers": lambda t: f"My export, final\n\n{t}\nSource: a bank\n",
    "empty rows": lambda t: t.replace("\n", "\n,,\n  \n"),
    "missing marks": lambda t: t.replace(",,", ",N/A,").replace(",\n", ",-\n"),
    "colour codes": lambda t: t.replace("1200.5", "\x1b[32m1200.5\x1b[0m\0"),
    **{
        s: dated(s)
        for s in ("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%Y", "%Y%m%d", '"%B %d, %Y"')
    },
    "serial dates": lambda t: t.replace("2024-01-15", "45306").replace("2024-02-16", "45338"),
    "gzip": lambda t: gzip.compress(t.encode()),
    "zip": zipped,
    "xlsx": lambda t: workbook(About="Some words", Data=f"A title\n\n{t}"),
}


def read(reader, content, **options):
    return reader(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
@pytest.mark.parametrize("reader", CLEAN)
def test_same_as_the_clean_file(reader, save):
    pd.testing.assert_frame_equal(read(reader, save(CLEAN[reader])), read(reader, CLEAN[reader]))


@pytest.mark.parametrize(
    ("content", "option", "value", "expected"),
    [
        ('Date,Close\n2024-01-02,"1,234"', "decimal", ".", ("2024-01-02", "Close", 1234)),
        ("Date;Close\n2024-01-02;1.234", "decimal", ",", ("2024-01-02", "Close", 1234)),
        ("Date,Close\n01/02/2024,5", "dayfirst", True, ("2024-02-01", "Close", 5)),
        ("Date,Close\n01/02/2024,5", "dayfirst", False, ("2024-01-02", "Close", 5)),
        (
            "Date,Цена\n2024-01-02,5".encode("cp1251"),
            "encoding",
            "cp1251",
            ("2024-01-02", "Цена", 5),
        ),
        (
            workbook(X="Date,A\n2024-01-02,5", Y="Date,B\n2024-01-03,6"),
            "sheet",
            "y",
            ("2024-01-03", "B", 6),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and value.isalpha() else "",
)
def test_ambiguity_names_the_option_that_settles_it(content, option, value, expected):
    with pytest.raises(ReadError, match=f"ambiguous.*{option}=.*--{option}"):
        read(read_history, content)
    day, name, number = expected
    assert read(read_history, content, **{option: value}).loc[day, name] == number


def test_percent_format_in_a_workbook_is_not_scaled_twice():
    book = openpyxl.load_workbook(io.BytesIO(workbook(Data="Return (%)\n0.012\n-0.02")))
    book["Data"]["A2"].number_format = book["Data"]["A3"].number_format = "0.0%"
    book.save(buffer := io.BytesIO())
    assert read(read_history, buffer.getvalue()).iloc[:, 0].tolist() == [0.012, -0.02]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "no such file"),
        ("folder", "directory"),
        (b"", "empty"),
        (b"\xef\xbb\xbf \n,,\n", "empty"),
        (bytes(range(256)) * 4, "binary"),
        (b"\xd0\xcf\x11\xe0", "old or password-protected Excel"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"<!DOCTYPE html>\n<p>Forbidden</p>", "HTML"),
        (b"\x1b]0;title\x07 some\nwords", "unrecognisable"),
        (b'a,b\n1,"2\n3,4\n5,6\n', "line 2 opens a quotation mark"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("reader", CLEAN)
def test_one_line_names_the_file_and_the_cause(reader, content, cause, tmp_path):
    path = tmp_path / "data.csv"
    if content == "folder":
        path.mkdir()
    elif content is not None:
        path.write_bytes(content)
    with pytest.raises(ValueError, match=f"data.csv: .*{cause}") as caught:
        reader(path)
    assert caught.type is ReadError and str(caught.value).isprintable()


@pytest.mark.parametrize("pack", [str.encode, lambda text: gzip.compress(text.encode()), zipped])
def test_size_limit(pack, monkeypatch):
    monkeypatch.setattr(decoding, "MAX_BYTES", 1000)
    with pytest.raises(ReadError, match="too large"):
        read(read_history, pack("1.5\n" * 1000))


def test_line_numbers_survive_blocks_and_line_breaks_in_cells(monkeypatch):
    monkeypatch.setattr(grids, "_ROWS_AT_ONCE", 2)
    text = 'Date,Close,Note\n2024-01-02,1,"a\nb"\n2024-01-03,2,c\n2024-01-04,3x,d\n'
    with pytest.raises(ReadError, match="line 5: '3x'"):
        read(read_history, text)


@given(st.decimals(-(10**9), 10**9, places=2), st.sampled_from([",.", ".,", " ,", "'."]))
def test_numbers_read_back(number, marks):
    text = f"{number:,}".translate(str.maketrans(",.", marks))
    assert to_number(text, marks[1]) == float(number)


@pytest.mark.parametrize(
    ("text", "value"),
    [("(1.5)", -1.5), ("1.5-", -1.5), ("\u22121e-2", -0.01), ("1.1%", 0.011), ("1,25,400", 125400)]
    + [(text, None) for text in ("1,2", "1.2.3", "12 kg", "1e999", "(1", "2024-01-02")],
)
def test_number_spellings(text, value):
    assert to_number(text, ".") == value


@given(
    st.datetimes(datetime(1975, 1, 1), datetime(2060, 1, 1)),
    st.sampled_from(["%F", "%Y/%m/%d", "%d/%m/%Y", "%d%b%y", "%a %b %d %Y", "%Y%m%d"]),
    st.sampled_from([" %H:%M", "T%H:%M:00Z", " %I:%M %p ET"]),
)
def test_dates_read_back(moment, day, clock):
    expected = moment.replace(second=0, microsecond=0)
    assert to_date(f"{moment:{day + clock}}", dayfirst=True) == expected


@given(st.sampled_from(list(CLEAN)), st.data())
def test_damage_gives_a_table_or_a_read_error(reader, data):
    text = CLEAN[reader]
    start = data.draw(st.integers(0, len(text)))
    damage = data.draw(st.text('0123,;."\n-e%( \x1bé', max_size=4))
    try:
        frame = read(reader, text[:start] + damage + text[start + data.draw(st.integers(0, 9)) :])
    except ReadError as error:
        assert str(error).isprintable()
    else:
        assert 0 < len(frame) <= 2 + damage.count("\n")
