import csv
from io import StringIO

import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from jaxrisk.io.safe_text import printable, write_csv


def test_controls_are_spelled_out_and_letters_stay():
    assert printable("é中\x1b[2J\x9b\u202e\r\n") == r"é中\x1b[2J\x9b\u202e\r\n"
    assert printable("abcdefgh", width=6) == "abc..."


@given(st.text(st.characters(max_codepoint=0x2100)))
def test_printable_is_one_line_and_stable(text):
    line = printable(text)
    assert len(f"{line}.".splitlines()) == 1 and "\x1b" not in line
    assert printable(line) == line


def test_csv_has_no_formulas_and_keeps_numbers():
    frame = pd.DataFrame({"+i": ["@a", "b;=1"], "=x": [" =1+1", "\t-2"], "y": [-1.5, 2.0]})
    write_csv(frame, buffer := StringIO())
    assert list(csv.reader(StringIO(buffer.getvalue()))) == [
        ["'+i", "'=x", "y"],
        ["'@a", "' =1+1", "-1.5"],
        ["b;=1", r"\t-2", "2.0"],
    ]
    assert '"b;=1"' in buffer.getvalue() and frame.iloc[0, 1] == " =1+1"
