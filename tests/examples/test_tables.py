"""The examples' reader of text tables."""

import runpy
from pathlib import Path

import numpy as np
import pytest

tables = runpy.run_path(str(Path(__file__).parents[2] / "examples/tables.py"))
GROWTH, SPECTRUM = ("age", "length"), ("frequency", "Re Z", "Im Z")


@pytest.fixture
def read(tmp_path):
    def read(text, wanted=GROWTH, columns=None):
        (tmp_path / "t.csv").write_text(text, "utf-8")
        return tables["read_table"](tmp_path / "t.csv", wanted, columns)[1].tolist()

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "âge,y\n1,-1.5\n2.25,30\n",
        "1,-1.5\r\n2.25,3e1",
        "âge;y\r1;-1,5\r2,25;30\r",
        "My table\n\nâge\ty\t\n1\t-1,5\t\n\t\t\n2,25\t30\t\n",
        "# a note\n  1    -1.5\n  2.25  30\n",
        'âge,y\n"1","-1,5"\n"2,25","30"\n',
        "âge, y\n1, -1.5\n2.25, 30\n",
    ],
)
def test_tables_are_read_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    names, values = tables["read_table"](tmp_path / "t.csv", ("x", "y"))
    assert values.tolist() == [[1, 2.25], [-1.5, 30]]
    assert names == (["âge", "y"] if "âge" in text else ["x", "y"])


def test_columns_are_found_by_name(tmp_path):
    (tmp_path / "t.csv").write_text("Y,id,X\n1,2,3\n")
    assert tables["read_table"](tmp_path / "t.csv", ("x", "y"))[1].tolist() == [[3], [1]]


def test_columns_and_the_decimal_mark_can_be_chosen(tmp_path):
    (tmp_path / "t.csv").write_text("name;x;y\nAda;1,250;2\nBo;3;4\n")
    for decimal, first in (",", 1.25), (".", 1250):
        names, values = tables["read_table"](tmp_path / "t.csv", ("x", "y"), ["Y", "2"], decimal)
        assert (names, values.tolist()) == (["y", "x"], [[2, 4], [first, 3]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no line has two numbers"),
        ("x,y\n1,2\n3,n/a\n", "line 3 has 'n/a'"),
        ("x,y\n1,\n3,4\n", "line 2 has an empty field"),
        ("1,2\n3,4,5\n", "line 2 does not have 2 fields"),
        ("x,y\n1,2\n#DIV/0!,4\n", "line 3 has '#DIV/0!'"),
        ("1,2,3\n", "--columns"),
        ("1,250;2\n", "decimals or thousands"),
        ("1,5;2.5\n", "line 1 has '2.5'"),
        ("PK\x03\x04", "Save the table as CSV"),
    ],
)
def test_bad_tables_are_refused(tmp_path, text, cause):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        tables["read_table"](tmp_path / "t.csv", ("x", "y"))


@pytest.mark.parametrize(
    ("header", "separator"),
    [
        ("Length (m),Age (years)", ","),
        ("length_m,age", ","),
        ("BodyLength;ÂGE [a]", ";"),
        ("Length at age,Age", ","),
        ("# length,age", ","),
        ("Length (m)  Age (years)", " "),
        ("length,age\nm,years", ","),
        ("Age and length\nlength\tage\n------\t---", "\t"),
    ],
)
def test_a_header_in_another_order_is_matched_by_name(read, header, separator):
    assert read(f"{header}\n1.8{separator}1\n1.9{separator}2\n") == [[1, 2], [1.8, 1.9]]


@pytest.mark.parametrize(
    "header",
    [
        "Re Z (ohm),Im Z (ohm),Frequency (Hz)",
        "Re(Z)/Ohm,Im(Z)/Ohm,freq/Hz",
        "Zreal,Zimag,f",
        "Z' (Ω),Z'' (Ω),Freq",
    ],
)
def test_the_usual_names_of_a_spectrum_are_known(read, header):
    assert read(f"{header}\n1,2,3\n", SPECTRUM) == [[3], [1], [2]]
    assert read(f"id,{header}\n0,1,2,3\n", SPECTRUM) == [[3], [1], [2]]


@pytest.mark.parametrize(
    "text",
    [
        "size,age\n1,2\n",
        "length,time\nm,years\n1,2\n",
        "body length   age in years\n1 2\n",
        "length;age\n1,2\n",
        "age,length,length\n1,2,3\n",
        "age,length (m),length (cm)\n1,2,3\n",
        "age,size,length error\n1,2,3\n",
    ],
)
def test_a_doubtful_header_needs_columns(read, text):
    with pytest.raises(ValueError, match="--columns"):
        read(text)
    assert read(text, columns=["2", "1"]) == [[2], [1]]


@pytest.mark.parametrize("header", ["dose,response", "Age (y),size", "age_y,size", "2theta,counts"])
def test_unknown_names_are_taken_in_order_with_a_note(read, capsys, header):
    assert read(f"{header}\n1,2\n", ("x", "y")) == [[1], [2]]
    assert "took line 1 as the header" in capsys.readouterr().err


def test_a_unit_in_a_given_name_must_match(read):
    assert read("age,length (m),length (cm)\n1,2,3\n", columns=["age", "length(cm)"]) == [[1], [3]]
    with pytest.raises(ValueError, match="there is no column"):
        read("age,length (m)\n1,2\n", columns=["age", "length (cm)"])


def test_a_column_cannot_be_given_twice(read):
    with pytest.raises(ValueError, match="twice"):
        read("age,length\n1,2\n", columns=["age", "1"])


@pytest.mark.parametrize("header", ["", "age,length\n", "t,size\n", "A title\n"])
@pytest.mark.parametrize(
    "first",
    ["3.1E 03,4.9E 02", "NaN,NaN", "n/a,-", "1 yr,1.8 m", "<1,~2", "1;2", "1 2", "5", "#N/A,#N/A"],
)
def test_a_spoilt_first_row_is_refused_by_its_line(read, header, first):
    with pytest.raises(ValueError, match=f"line {1 + bool(header)} (has|does not)"):
        read(f"{header}{first}\n1,2\n3,4\n")


def test_words_below_the_header_are_refused(read):
    with pytest.raises(ValueError, match="line 2 is below the header"):
        read("age,length\nlost,lost\n1,2\n")


@pytest.mark.parametrize("title", ["2024 survey", "2024 survey,", "2024-01-05", "Length by age"])
def test_a_title_is_skipped_with_a_note(read, capsys, title):
    assert read(f"{title}\nage,length\n1,2\n") == [[1], [2]]
    assert "skipped the text on line 1" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "factor"),
    [("f_kHz", 1e3), ("f/mHz", 1e-3), ("f (MHz)", 1e6), ("Im Z (ohm)", 1), ("Z' [mΩ]", 1e-3)],
)
def test_prefixes_of_units_are_read(name, factor):
    assert tables["unit_factor"](name) == factor
    assert tables["unit_factor"]("omega (rad/s)") == pytest.approx(1 / (2 * np.pi))


@pytest.mark.parametrize("separator", ["\t", ",", ";", " "])
@pytest.mark.parametrize("header", ["Freq|Zreal|Zimag", "Freq|Zreal|Zimag\nHz|ohm|ohm", "aa|bb|cc"])
@pytest.mark.parametrize(
    "note",
    [
        "Cell A\nSwept from 1000 down to 0.5 Hz\n",
        "Range|1000|0.5",
        "Temperature|25|",
        "Run 1 of 2\nRun 3 of 4\nRun 5 of 6",
        "Sweep: 1000, 0.5, 12",
    ],
)
def test_a_note_with_numbers_above_the_header_is_skipped(read, capsys, note, header, separator):
    text = f"{note}\n{header}\n1000|10|-1\n500|11|-2\n".replace("|", separator)
    assert read(text, SPECTRUM) == [[1000, 500], [10, 11], [-1, -2]]
    assert "skipped the text on line 1" in capsys.readouterr().err


def test_a_note_does_not_decide_the_separator(read):
    text = "From 1000 to 0.5 Hz\n\tRe Z\tIm Z\tFrequency\n\t1\t2\t3\n"
    assert read(text, SPECTRUM) == [[3], [1], [2]]


@pytest.mark.parametrize(
    "text",
    [
        "5,6\nage,length\n1,2\n",
        "5,lost\nlost,lost\n1,2\n",
        "dose,response\n5,lost\nlost,lost\n1,2\n",
        "age,length\nlost,6\nlost,lost\n1,2\n",
        "dose,response\nlost,6\nlost,lost\n1,2\n",
        "age,length\nfrom 5 to 6\n1,2\n",
        "Ada,5,6\nBo,lost,lost\nCy,1,2\n",
    ],
)
def test_data_above_a_line_of_words_are_not_taken_for_a_note(read, text):
    with pytest.raises(ValueError, match=r"line \d"):
        read(text, columns=["2", "3"] if "Ada" in text else None)
