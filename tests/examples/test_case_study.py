"""The case studies' reader of tables with named columns."""

import runpy

import pytest

from tests.examples.conftest import EXAMPLES


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    read_csv = runpy.run_path(str(EXAMPLES / "case_study.py"))["read_csv"]

    def read(text):
        (tmp_path / "t.csv").write_text(text, "utf-8")
        return read_csv(tmp_path / "t.csv", ["cut", "price"], ["cut"], others=False).values.tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "Price ;CUT\n1.5;Fair \n2;Good\n;\n",
        "cut\tprice\t\nFair\t1.5\t\nGood\t2\t\n",
        "cut,price,remarks\nFair,1.5,\nGood,2,chipped\n",
    ],
)
def test_other_spellings_give_the_same_table(read, text):
    assert read(text) == [["Fair", 1.5], ["Good", 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cut,price\nFair,1\nFAIR.,2\n", "both 'Fair' and 'FAIR.'"),
        ("cut;price\nFair;1\nGood;2,5\n", "row 2 has no usable value of 'price'"),
        ("cut,price,Price\nFair,1,2\n", "one column 'price'"),
    ],
)
def test_a_doubtful_table_is_refused(read, text, message):
    with pytest.raises(SystemExit, match=message):
        read(text)
