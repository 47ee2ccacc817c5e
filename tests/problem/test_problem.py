import dask.array
import numpy as np
import pytest
import xarray
import zarr

import streambary as sb
from streambary.problem.problem import Problem

PAIR = [sb.Measure([0.0, 1.0]), sb.Measure([2.0])]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sb.Measure([[0, 1], [2, 3]], [1, -1]), "negative value .* at index 1"),
        (lambda: sb.Measure([[0, np.nan]]), r"NaN at index \(0, 1\)"),
        (lambda: sb.Measure([[0, 1], [2]]), "regular array"),
        (lambda: sb.Measure([1j]), "real numbers"),
        (lambda: sb.Measure([]), "empty"),
        (lambda: sb.Measure([1, 2], [1]), "one mass for each"),
        (lambda: sb.Measure.from_grid(np.ones((2, 2)), spacing=[1, 2, 3]), "each of the 2 axes"),
        (lambda: sb.barycenter(np.stack([np.eye(2), np.zeros((2, 2))])), "measure 1 are all zero"),
        (lambda: sb.barycenter([]), "no measures"),
        (lambda: sb.barycenter("a.npy"), "read_measures"),
        (lambda: sb.barycenter([np.eye(2)]), "from_grid"),
        (lambda: sb.barycenter([*PAIR, sb.Measure([[1, 2]])]), "measure 2 is 2-D"),
        (lambda: sb.barycenter(PAIR, weights=[1]), "1 weights for 2"),
        (lambda: sb.barycenter(PAIR, weights=[0, 0]), "all zero"),
        (lambda: sb.barycenter(PAIR, support="grid"), '"free", "input"'),
        (lambda: sb.barycenter(PAIR, support=np.eye(2)), "support is 2-D"),
        (lambda: sb.barycenter(PAIR, method="mam_full"), "Did you mean 'mam-full'"),
        (lambda: sb.barycenter(PAIR, tol=-1), "tol must be"),
        (lambda: sb.barycenter(PAIR, max_iter=2.5), "whole number"),
        (lambda: sb.barycenter(PAIR, workers=0), "workers must be"),
        (lambda: sb.barycenter(PAIR).plan(2), "from 0 to 1"),
        (lambda: sb.FullMAM(rho=0), "rho must be"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(sb.InputError, match=message):
        call()


@pytest.mark.parametrize("wrap", [dask.array.from_array, zarr.array, xarray.DataArray])
def test_every_kind_of_stack_reads_alike(wrap):
    stack = sb.datasets.nested_ellipses(3, 12)
    np.testing.assert_array_equal(Problem.build(wrap(stack)).atoms, Problem.build(stack).atoms)


def test_xarray_coordinates_are_honoured():
    stack = xarray.DataArray(
        [[1, 0, 0], [0, 0, 1]], dims=("m", "depth"), coords={"depth": [50.0, 20.0, 10.0]}
    )
    assert sb.barycenter(stack).points.tolist() == [[30.0]]


@pytest.mark.parametrize(("weights", "shape"), [(None, (13, 7)), ([1, 2, 1], (17, 9)), ([1, 0, 1], (9, 5))])
def test_the_lattice_follows_the_weights(weights, shape):
    assert Problem.build(np.ones((3, 5, 3)), weights=weights).listed("a").rows.grid.shape == shape


def test_input_support_keeps_the_order_of_first_appearance():
    measures = [sb.Measure([3, 1, 2], [1, 0, 1]), sb.Measure([2, 0])]
    assert Problem.build(measures, support="input").rows.points.ravel().tolist() == [3, 1, 2, 0]
