"""A doubtful layout is read as it stands, with a word on the option that settles it."""

import sys
import types

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streambary as sb
from streambary.formats.read.tables import text
from streambary.formats.tables import read_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize(
    "array, mend",
    [
        (RANDOM.dirichlet(np.ones(12), 10).T, "--dim 1"),
        (RANDOM.random((40, 3)), "--dim 1"),
        (RANDOM.random((2, 6, 6, 3)), "--channels split"),
        (RANDOM.random((2, 3, 6, 6)), "--channels split"),
        (RANDOM.random((3, 20, 2)), "--points"),
    ],
)
def test_an_array_is_questioned(tmp_path, array, mend):
    np.save(tmp_path / "a.npy", array)
    with pytest.warns(UserWarning, match=mend):
        assert len(sb.read_measures(tmp_path / "a.npy")) == len(array)
    with pytest.warns(UserWarning, match=mend):
        assert sb.estimate(array).measures == len(array)
    assert sb.estimate(sb.read_measures(array, dim=0)).measures == len(array)


def test_usual_stacks_draw_no_word():
    for array in (RANDOM.dirichlet(np.ones(4), 100), RANDOM.random((3, 50)), RANDOM.random((3, 8, 8, 8))):
        assert sb.estimate(array).measures == len(array)


@pytest.mark.parametrize(
    "content, mend",
    [
        ("age,men,women\n0,5,6\n10,7,7\n20,9,8\n", "--wide columns"),
        ("b1,b2,b3,b4\n0.5,0.2,0.3,0.7\n0.1,0.4,0.3,0.1\n", "--wide rows"),
        ("time,x,y,mass\n0,1,2,1\n0,2,2,1\n1,3,3,1\n", "--measure-column 'time'"),
        ("measure,length,frequency\na,1,5\na,2,7\nb,2,3\n", "--mass-column 'frequency'"),
        ("measure,age,n\na,1,5\na,2,7\nb,2,3\n", "--mass-column 'n'"),
        ("measure,450,550\na,1,2\na,2,1\nb,2,1\n", "--wide rows"),
        ("measure,x\n# 1,5\nb,6\n", "quotes around the label"),
    ],
)
def test_a_table_is_questioned(tmp_path, content, mend):
    (path := tmp_path / "a.csv").write_text(content)
    with pytest.warns(UserWarning, match=mend):
        assert sb.read_measures(path)


def test_one_measure_alone_draws_a_word():
    with pytest.warns(UserWarning, match="only one measure"):
        assert sb.barycenter([sb.Measure([1.0, 2.0])]).objective == 0


@pytest.mark.parametrize(
    "content, wide, bins",
    [
        ("measure,450,550\nred,1,2\nblue,3,4\n", "rows", [450, 550]),
        (",450,550\nred,1,2\nblue,3,4\n", "rows", [450, 550]),
        ("sample;nm450;nm550\nred;1,0;2\nblue;3;4\n", "rows", [450, 550]),
        ("Farbe,450,550\nred,1,2\nblue,3,4\n", "rows", [450, 550]),
        ("name,low,high,Remarks\nred,1,2,fine\nblue,3,4,\n", "rows", [0, 1]),
        ("age,red,blue\n5,1,3\n15,2,4\n", "columns", [5, 15]),
        ("age,red,blue\n0-10,1,3\n10-20,2,4\n", "columns", [5, 15]),
    ],
)
def test_a_wide_table_holds_histograms(tmp_path, content, wide, bins):
    (path := tmp_path / "a.csv").write_text(content)
    found = sb.read_measures(path, wide=wide)
    assert [(m.name.split()[-1], m.masses.tolist()) for m in found] == [("red", [1, 2]), ("blue", [3, 4])]
    assert found[0].grid.axes[0].tolist() == bins


def test_a_wide_frame_has_its_labels_and_bins_in_its_axes():
    frame = pd.DataFrame([[1, 2], [3, 4]], ["red", "blue"], [450, 550])
    for source, wide in ((frame, "rows"), (frame.reset_index(drop=True), "rows"), (frame.T, "columns")):
        _, second = sb.read_measures(source, wide=wide)
        assert (second.points.ravel().tolist(), second.masses.tolist()) == ([450, 550], [3, 4])


def test_negative_values_name_the_threshold():
    with pytest.raises(sb.InputError, match="--threshold 0"):
        sb.barycenter(np.array([[1.0, -1], [1, 1]]))


class Tensor:
    """As much of PyTorch's as we use."""

    requires_grad, dtype = True, "torch.float32"

    def __init__(self, values):
        self.numpy, self.shape = lambda: np.array(values), np.shape(values)

    def __array__(self, *arguments, **options):
        raise RuntimeError("Can't call numpy() on Tensor that requires grad.")

    detach = cpu = double = lambda self: self


def test_tensors_that_require_gradients_are_read(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", types.SimpleNamespace(Tensor=Tensor))
    assert sb.Measure(Tensor([0.0, 1]), [Tensor(1.0), Tensor(3.0)]).masses.tolist() == [1, 3]
    options = {"weights": Tensor([1.0, 3]), "cost": Tensor([[0.0, 2], [2, 0]]), "support": "input"}
    assert sb.barycenter(Tensor(np.eye(2)), **options).objective == pytest.approx(0.5)


ODD = [
    "",
    " ",
    "# note",
    " 7 ",
    '"8"',
    "1,5",
    "1e3",
    "nan",
    "1_0",
    "0x1",
    "+2",
    "−3",
    "Total",
    "01",
    "1.234",
    '"a" ',
]


@given(
    st.integers(0, 10**6),
    st.sampled_from(",;\t "),
    st.sampled_from(["\n", "\r\n"]),
    st.lists(st.sampled_from(ODD), max_size=2),
)
def test_a_table_read_in_bulk_is_the_table_read_row_by_row(tmp_path_factory, seed, mark, end, odd):
    random, path = np.random.default_rng(seed), tmp_path_factory.mktemp("bulk") / "a.csv"
    rows = [[str(random.integers(3)), *map(str, random.random(2))] for _ in range(150)]
    for cell in odd:
        rows[random.integers(100, 150)][random.integers(3)] = cell
    path.write_bytes(
        end.join(["A title", "", *map(mark.join, [["measure", "x", "mass"], *rows]), ""]).encode()
    )
    found = []
    for least in (0, 10**9):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(text, "LEAST_BYTES", least)
            try:
                table = read_table(path)
                found.append([table.points.tolist(), table.masses.tolist(), repr(table.groups), table.how])
            except (sb.InputError, UserWarning) as error:
                found.append(str(error))
    assert found[0] == found[1]
