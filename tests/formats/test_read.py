import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streambary.errors import InputError
from streambary.formats import read_barycenter, read_measures, read_support

STACK = np.array([[[0, 1, 0], [0, 0, 3]], [[2, 0, 0], [0, 0, 0]]], dtype=np.uint8)
TABLE = "measure,x,y,mass\nb,0,1,0.25\na,2,3,1\nb,4,5.5,0.75\n"


def table(folder, text, name="table.csv"):
    path = folder / name
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


@pytest.mark.parametrize(("name", "save"), [("stack.npy", np.save), ("stack.npz", np.savez_compressed)])
def test_one_array_file_is_a_stack(tmp_path, name, save):
    save(tmp_path / name, STACK)
    first, second = read_measures(tmp_path / name, spacing=[2, 0.5])
    assert first.points.tolist() == [[0, 0.5], [2, 1]]
    assert first.masses.tolist() == [1, 3]
    assert second.grid.shape == (2, 3)


def test_a_folder_a_glob_and_a_list_hold_one_measure_a_file(tmp_path):
    for number in (10, 2):
        np.save(tmp_path / f"image{number}.npy", number * STACK[1])
    (tmp_path / ".DS_Store").touch()
    for source in (tmp_path, str(tmp_path / "*.npy"), [tmp_path / "image2.npy", tmp_path / "image10.npy"]):
        assert [measure.masses.tolist() for measure in read_measures(source)] == [[4], [20]]
    assert [measure.dimension for measure in read_measures(str(tmp_path / "*2.npy"))] == [2]


def test_skipped_files_are_named(tmp_path):
    np.save(tmp_path / "a.npy", STACK[0])
    (tmp_path / "b.pdf").touch()
    with pytest.warns(UserWarning, match="b.pdf"):
        assert len(read_measures(tmp_path)) == 1


def test_brackets_in_a_real_name_are_not_a_glob(tmp_path):
    np.save(tmp_path / "a[1].npy", STACK)
    assert len(read_measures(tmp_path / "a[1].npy")) == 2


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        "# " + TABLE,
        TABLE.encode("utf-8-sig"),
        TABLE.encode("utf-16"),
        TABLE.replace("\n", "\r\n\r\n") + ",,,\r\n",
        TABLE.replace("measure,x,y,mass", " Measure, X ,Y,MASS "),
        "mass,y,x,measure\n0.25,1,0,b\n1,3,2,a\n0.75,5.5,4,b",
    ],
)
def test_a_table_gives_measures_in_order_of_appearance(tmp_path, text):
    first, second = read_measures(table(tmp_path, text))
    assert first.points.tolist() == [[0, 1], [4, 5.5]]
    assert first.masses.tolist() == [0.25, 0.75]
    assert second.points.tolist() == [[2, 3]]


def test_measure_and_mass_are_optional(tmp_path):
    (measure,) = read_measures(table(tmp_path, "x\n1\n2\n"))
    assert measure.points.tolist() == [[1], [2]]
    assert measure.masses.tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("x,y\n", "no rows"),
        ("x,x\n1,2\n", "twice"),
        ("x,weight\n1,2\n", "Call it 'mass'"),
        ("measure,mass\n1,2\n", "no coordinate"),
        ("x,y\n1,2\n1,2,3\n", "line 3 has 3 fields"),
        ("x,y\n1,\n", "line 2, column 'y': a blank"),
        ("measure,x\na,1\na,2\nTotal,7\n", "line 4 looks like a row of totals"),
        ("measure,x\na\0,1\na,2\n", "control character"),
        ("x\n1_0\n", "not a number"),
        ("measure,x\n,1\n", "measure is blank"),
        ("measure,x,mass\na,1,1\nb,1,-2\n", "measure b, line 3, column 'mass'.*negative"),
        ("measure,x\na,nan\n", "measure a, line 2, column 'x'.*NaN"),
        ("measure,x,mass\na,1,0\n", "measure a.*all zero"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"table\.csv.*{cause}"):
        read_measures(table(tmp_path, text))


def test_files_must_agree_on_their_coordinates(tmp_path):
    first = table(tmp_path, "lat,lon\n1,2\n", "a.csv")
    assert read_measures([first, table(tmp_path, "lon,lat\n2,1\n")])[1].points.tolist() == [[1, 2]]
    with pytest.raises(InputError, match=r"table\.csv is 1-D"):
        read_measures([first, table(tmp_path, "x\n1\n")])


def test_spacing_is_refused_where_it_would_do_nothing(tmp_path):
    with pytest.raises(InputError, match="spacing is for grids"):
        read_measures(table(tmp_path, TABLE), spacing=2)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (np.array([{}, {}]), "pickled"),
        (np.ones((2, 2), complex), "real numbers"),
        (np.ones((0, 2)), "is empty"),
        (np.ones(3), "first axis"),
        (np.array([[[1, 1]], [[1, np.nan]]]), r"measure 1.*NaN.*\(0, 1\)"),
    ],
)
@pytest.mark.parametrize(("name", "save"), [("bad.npy", np.save), ("bad.npz", np.savez)])
def test_a_bad_array_is_refused_with_its_cause(tmp_path, name, save, values, cause):
    save(tmp_path / name, values)
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        read_measures(tmp_path / name)


def test_a_choice_of_arrays_is_not_guessed(tmp_path):
    np.savez(tmp_path / "two.npz", points=np.ones((2, 2)), weights=np.ones(2))
    with pytest.raises(InputError, match="points, weights"):
        read_measures(tmp_path / "two.npz")


def test_a_huge_header_is_refused_before_allocating(tmp_path):
    with (tmp_path / "huge.npy").open("wb") as stream:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**9)}
        np.lib.format.write_array_header_1_0(stream, header)
    with pytest.raises(InputError, match="cut short"):
        read_measures(tmp_path / "huge.npy")


@pytest.mark.parametrize("name", ["missing.npy", "*.npy", "."])
def test_nothing_to_read(tmp_path, name):
    with pytest.raises(InputError, match="Check the path"):
        read_measures(tmp_path / name)


def test_a_support_keeps_every_point_in_order(tmp_path):
    points = [[4, 5], [0, 1], [4, 5]]
    np.save(tmp_path / "support.npy", points)
    assert read_support(tmp_path / "support.npy").tolist() == points
    assert read_support(table(tmp_path, "x,y,mass\n4,5,0\n0,1,1\n4,5,0\n")).tolist() == points


def test_a_barycenter_is_one_measure(tmp_path):
    np.save(tmp_path / "image.npy", STACK[0])
    assert read_barycenter(tmp_path / "image.npy", spacing=2).points.tolist() == [[0, 2], [2, 4]]
    with pytest.raises(InputError, match="holds 2 measures"):
        read_barycenter(table(tmp_path, TABLE))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("suffix", [".csv", ".npy", ".npz"])
@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(where=st.integers(0, 400), length=st.integers(0, 4), patch=st.binary(max_size=4))
def test_damage_gives_measures_or_an_error_that_names_the_file(
    tmp_path_factory, suffix, where, length, patch
):
    path = tmp_path_factory.getbasetemp() / f"damaged{suffix}"
    if suffix == ".csv":
        path.write_text(TABLE)
    else:
        (np.save if suffix == ".npy" else np.savez_compressed)(path, STACK)
    content = path.read_bytes()
    where %= len(content)
    path.write_bytes(content[:where] + patch + content[where + length :])
    try:
        assert all(measure.masses.sum() > 0 for measure in read_measures(path))
    except InputError as error:
        assert path.name in str(error)
