import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from formats.results import ChosenResult, cloud_result
from streambary.plot import plot_result
from streambary.problem.measure import Grid

GRID = Grid.of([np.arange(60.0), np.arange(40.0)])


def ink(figure):
    """Whether each pixel inside the axes is dark."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    dark = np.asarray(canvas.buffer_rgba())[..., 0] < 150
    left, bottom, right, top = figure.axes[0].bbox.extents.astype(int)
    return dark[len(dark) - top + 3 : len(dark) - bottom - 3, left + 3 : right - 3]


@pytest.mark.parametrize("atoms", [1, 30])
@pytest.mark.parametrize("dimension", [1, 2, 3, 5])
def test_every_dimension_is_drawn(dimension, atoms):
    figure = plot_result(cloud_result(dimension, atoms))
    assert ink(figure).any()
    assert "Barycenter of 2 measures" in figure.axes[0].get_title()


@pytest.mark.parametrize("on_grid", [False, True])
def test_coordinate_0_runs_down(on_grid):
    masses = (GRID.points() == [5, 35]).all(axis=1)
    dark = ink(plot_result(ChosenResult(GRID.points(), masses, grid=GRID, on_grid=on_grid)))
    np.testing.assert_allclose(np.argwhere(dark).mean(axis=0) / dark.shape, [5.5 / 60, 35.5 / 40], atol=0.02)


def test_a_ring_off_the_grid_is_thinner_than_a_cell():
    angles = np.linspace(0, 2 * np.pi, 2000)
    ring = np.column_stack([30 + 15 * np.sin(angles), 20 + 15 * np.cos(angles)])
    dark = ink(plot_result(ChosenResult(ring, np.full(2000, 1 / 2000), grid=GRID)))
    cell = len(dark) / 60
    assert 2 <= dark[len(dark) // 2].sum() < 2 * 0.7 * cell


def test_a_grid_of_one_row_and_names_with_dollars():
    grid = Grid((np.zeros(1), np.arange(3.0)), ("$\\oops$", "t"))
    assert ink(plot_result(ChosenResult(grid.points(), [0, 1, 0], grid=grid, on_grid=True))).any()
