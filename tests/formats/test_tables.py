import csv
import io
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streambary.errors import InputError
from streambary.formats.read.edges import read_edges
from streambary.formats.read.tables.atoms import TableOptions, frame_table, read_table
from streambary.formats.read.tables.matrix import read_numbers
from streambary.formats.read.weights import read_weights

CLEAN = "measure,x,y,mass\né,-1.5,1234.5,0.25\nb,2,3,1\né,4,5.5,0.75\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FRAME = pd.read_csv(io.StringIO(CLEAN))
SEEDED = settings(derandomize=True, deadline=None, max_examples=200, database=None)


def save(folder, text, name="table.csv"):
    path = folder / name
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def assert_clean(table):
    assert table.points.tolist() == [[-1.5, 1234.5], [2, 3], [4, 5.5]]
    assert table.masses.tolist() == [0.25, 1, 0.75]
    assert [(label, rows.tolist()) for label, rows in table.groups.items()] == [("é", [0, 2]), ("b", [1])]


@pytest.mark.parametrize(
    "text",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(CLEAN.replace("\n", end) for end in ("\r", "\r\n", "\r\r\n", ",\n", "\n,,,\n", "\n# a, 1\n")),
        *(CLEAN.replace(",", mark) for mark in ("\t", "|", ";", "  ", " , ")),
        *(title + CLEAN for title in ("My points\n\n", "Run 7, May\n", "Year,2024\n", "# ", "sep=,\n")),
        *(
            GERMAN.replace("1234", digits)
            for digits in ("1234", "1.234", "1\u00a0234", "1\u202f234", "1'234")
        ),
        "sep=;\nMessung, erste;;;\n" + GERMAN,
        GERMAN.replace(";", " "),
        GERMAN + "Summe;;;2\n",
        CLEAN + "Total,4.5,1243,2\n",
        CLEAN.replace("1234.5", '"1,234.5"').replace("-", "−"),
        CLEAN.replace("measure,x,y,mass", " Sample,X (mm),\u00a0Y [mm],MASS (kg)"),
        CLEAN.replace("é", "e\u0301", 1),
        FRAME.to_csv(),
        FRAME.assign(note="fine, really").to_csv(index=False),
    ],
)
def test_a_table_as_people_save_it(tmp_path, text):
    assert_clean(read_table(save(tmp_path, text)))


def test_workbooks_parquet_and_frames(tmp_path):
    FRAME.to_excel(tmp_path / "a.xlsx", startrow=2, startcol=1)
    FRAME.set_index("measure").to_parquet(tmp_path / "a.parquet")
    assert_clean(read_table(tmp_path / "a.xlsx"))
    assert_clean(read_table(tmp_path / "a.parquet"))
    assert_clean(frame_table(FRAME))
    with pytest.raises(InputError, match="row 2, column 'x': a blank"):
        frame_table(FRAME.assign(x=[1, None, 2]))
    with pytest.raises(InputError, match="--delimiter does not apply"):
        read_table(tmp_path / "a.xlsx", TableOptions(delimiter=";"))


def test_one_of_several_sheets_must_be_named(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        FRAME.head(1).to_excel(book, sheet_name="old")
        FRAME.to_excel(book, sheet_name="New")
    with pytest.raises(InputError, match="--sheet"):
        read_table(tmp_path / "a.xlsx")
    for sheet in ("new", 2):
        assert_clean(read_table(tmp_path / "a.xlsx", TableOptions(sheet=sheet)))


def test_options_name_the_columns(tmp_path):
    path = save(tmp_path, GERMAN.replace("measure;x;y;mass", "Ort;x;y;Gewicht").encode("utf-16"))
    table = read_table(path, TableOptions(measure_column="ort", mass_column="Gewicht"))
    assert_clean(table)
    assert table.how == (
        "UTF-16, semicolons, decimal commas, coordinates x and y, measures from 'Ort', mass from 'Gewicht'"
    )
    assert_clean(read_table(save(tmp_path, CLEAN.partition("\n")[2]), TableOptions("2,3", mass_column="4")))
    path = save(tmp_path, "measure,x\nМосква,1\n".encode("cp1251"))
    assert list(read_table(path, TableOptions(encoding="cp1251")).groups) == ["Москва"]


@pytest.mark.parametrize(
    ("text", "points"),
    [
        ("1.5 2\n3 4\n", [[1.5, 2], [3, 4]]),
        ("1,5;2\n3;4\n", [[1.5, 2], [3, 4]]),
        ("x\n1,5\n2,5\n", [[1.5], [2.5]]),
        ("My points\nx\n1.5\n2\n", [[1.5], [2]]),
        ('"x" "y"\n"1" 5 6\n"2" 7 8\n', [[5, 6], [7, 8]]),
    ],
)
def test_bare_tables(tmp_path, text, points):
    assert read_table(save(tmp_path, text)).points.tolist() == points


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id,x,y\n1,2,3\n", "--measure-column"),
        ("x,y,label\n1,2,3\n", "--measure-column"),
        ("x,y,weight\n1,2,3\n", "--mass-column"),
        ("x,y,temperature\n1,2,3\n", "--columns"),
        ("Ort,a,b\n1,.5,.1\n1,.2,.3\n", "--measure-column"),
        ("1,2,3\n4,5,7\n", "coordinate or the mass"),
        ("x;y\n1,234;5\n", "--decimal"),
        ("x;y\n1.234;5\n", "--decimal"),
        ("x;y\n1,5;2.5\n", "one mark"),
        ("x,y\n#DIV/0!,2\n3,4\n", "not a number"),
        ("x,y\n1,\n2,\n", "a blank"),
        ("x\nabout 1\n2\n", "not a number|fields"),
        ("a\nn/a\n2\n", "not a number"),
        ("0,1\n0.5,0.1\n2.0,3.0\n", "numbers of the columns"),
        (b"measure,x\n\xc3\xa9,1\n\xe9,2\n", "--encoding"),
        ("x,y\n1,10²\n", "not a number"),
        ("x,y\n1,2\nx,y\n3,4\n", "not a number"),
        ("measure,x\n#1,2\nb,3\n", "may be a comment"),
        ("x,y\n1,2\n2,3\n3,4\n6,9\n", "sum of the rows"),
        ('measure,x\n"a,1\nb,2\n', "quotes"),
        ("measure,x\nба,1\n".encode("cp866"), "--encoding"),
    ],
)
def test_doubt_names_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_table(save(tmp_path, text))


def test_excess_is_refused_in_little_memory(tmp_path):
    openpyxl.Workbook().save(tmp_path / "big.xlsx")
    with zipfile.ZipFile(tmp_path / "big.xlsx", "a", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/padding.xml", b" " * 30_000_000)
    cases = {
        tmp_path / "big.xlsx": "inflates",
        save(tmp_path, b"x" * 30_000_000, "line.csv"): "longer than",
        save(tmp_path, "a," * 20_000 + "\n" + "1," * 20_000, "wide.csv"): "16,384 columns",
    }
    for path, cause in cases.items():
        tracemalloc.start()
        try:
            with pytest.raises(InputError, match=cause):
                read_table(path)
            assert tracemalloc.get_traced_memory()[1] < 15_000_000
        finally:
            tracemalloc.stop()


@pytest.mark.parametrize(
    "text",
    [
        "0.5\n1.5\n2.5\n",
        "0.5,1.5,2.5",
        "0,5;1,5;2,5",
        "Weight\n0,5\n1,5\n2,5\n",
        "measure;weight\nc;2,5\na;0,5\nB;1,5\nTotal;4,5\n".encode("utf-16"),
        "c.png 2.5\na 0.5\nb 1.5\n",
        "c,a,b\n2.5,0.5,1.5\n",
        ",weight\n0,0.5\n1,1.5\n2,2.5\n",
    ],
)
def test_weights(tmp_path, text):
    names = ["t.csv, measure a", "t.csv, measure b", "scans/c.png"]
    assert read_weights(save(tmp_path, text), names).tolist() == [0.5, 1.5, 2.5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1\n2\n3\n", "3 weights, for 2"),
        ("ann,1\nbobb,2\n", "Did you mean 'bob'"),
        ("measure,weight\nann,1\n", "no weight for bob"),
        ("ann,1\nann,2\n", "two weights"),
        ("1,5\n2,5\n", "Add the header"),
        ("1\n-2\n", "negative"),
    ],
)
def test_bad_weights(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_weights(save(tmp_path, text), ["ann", "bob"])


def test_a_weight_file_reaches_the_commands(tmp_path):
    from typer.testing import CliRunner

    from streambary.cli import app

    middle, pair = save(tmp_path, "x\n0\n", "middle.csv"), save(tmp_path, "measure,x\na,1\nb,3\n")
    np.save(tmp_path / "w.npy", [3, 1])
    for weights in (save(tmp_path, "b,1\na,3\n", "w.csv"), tmp_path / "w.npy"):
        done = CliRunner().invoke(app, ["evaluate", str(middle), str(pair), "--weights", str(weights)])
        assert done.exit_code == 0, done.stderr
        assert float(done.stdout) == pytest.approx(0.75 * 1 + 0.25 * 9)


@pytest.mark.parametrize(
    "text",
    ["0,1.5\n2,3", "Costs\n0;1,5;\r\n2;3;", "# c\n0 1.5\n2 3", ",0,1\n0,0,1.5\n1,2,3", "a,b\n0,1.5\n2,3"],
)
def test_matrices(tmp_path, text):
    assert read_numbers(save(tmp_path, text)).tolist() == [[0, 1.5], [2, 3]]


@pytest.mark.parametrize("text", ["Réseau\nde;à\n0;1;\n1;2;", "sep=;\r0;1\r1;2", ",from,to\n0,0,1\n1,1,2"])
def test_edges(tmp_path, text):
    assert read_edges(save(tmp_path, text.encode("cp1252"))).tolist() == [[0, 1], [1, 2]]


LABELS = st.sampled_from(["a", "b c", "東京", 'q"', "u;v", "7", "k,l"])


@SEEDED
@given(
    rows=st.lists(
        st.tuples(LABELS, st.floats(-1e9, 1e9), st.floats(0, 9)),
        min_size=1,
        max_size=6,
    ),
    delimiter=st.sampled_from(",;\t| "),
    mark=st.sampled_from(".,"),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_is_written_is_read_back(tmp_path_factory, rows, delimiter, mark, end, encoding):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=end)
    writer.writerow(["measure", "x", "mass"])
    writer.writerows([name, *(f"{v:.17e}".replace(".", mark) for v in values)] for name, *values in rows)
    table = read_table(save(tmp_path_factory.getbasetemp(), text.getvalue().encode(encoding)))
    owner = {row: name for name, members in table.groups.items() for row in members}
    assert [(owner[i], table.points[i, 0], table.masses[i]) for i in range(len(owner))] == rows


PIECES = [*',;\t \n\n\r"#.-019\0é', "x", "measure", "mass", "Total", "sep=", "1e999", "nan", "1,5", "\n1,2\n"]


@settings(SEEDED, max_examples=500)
@given(st.lists(st.sampled_from(PIECES), max_size=25).map("".join) | st.binary(max_size=30))
def test_any_file_gives_numbers_or_an_error_that_names_it(tmp_path_factory, text):
    path = save(tmp_path_factory.getbasetemp(), text)
    for read in (lambda p: read_table(p).points, read_numbers, read_edges, lambda p: read_weights(p, "ab")):
        try:
            assert read(path).size
        except InputError as error:
            assert path.name in str(error)
