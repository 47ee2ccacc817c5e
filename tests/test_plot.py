import io

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import streambary as sb
from formats.results import ChosenResult, cloud_result
from streambary.api import _job
from streambary.plot import plot_result
from streambary.problem.measure import Grid
from streambary.run.session import outset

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


def page(result):
    """The overview's axes by their titles, after it has been rendered."""
    figure = result.plot()
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return {axes.get_title(): axes for axes in figure.axes}


@pytest.mark.parametrize("dimension", [1, 2, 3, 4])
@pytest.mark.parametrize("gridded", [False, True])
def test_the_overview_holds_the_inputs_and_ends_at_the_bounds(dimension, gridded):
    rng, names = np.random.default_rng(dimension), ["$\\oops$", "b"]
    if gridded:
        measures = [sb.Measure.from_grid(rng.random([3] * dimension), name=name) for name in names]
    else:
        measures = [sb.Measure(rng.random((5, dimension)), name=name) for name in names]
    result = sb.barycenter(measures, max_iter=5)
    panels = page(result)
    assert all(panels[name].has_data() for name in names)
    ends = [line.get_ydata()[-1] for line in panels["Bounds on the optimum"].lines]
    assert ends == [result.objective, result.lower_bound]


def test_a_thousand_inputs_are_sampled_from_first_to_last():
    points = np.random.default_rng(0).random((1000, 2, 1))
    panels = page(sb.barycenter([sb.Measure(p) for p in points], max_iter=1))
    assert len(panels) == 12 + 3
    assert {"measure 0", "measure 999"} < set(panels)


def test_an_infinite_objective_is_said_and_not_drawn():
    stack = np.random.default_rng(0).random((2, 6))
    job = _job(stack, support="input", method="mam-full", constraint=sb.Sparsity(2))
    result = sb.Result(job, outset(job), None)
    assert not page(result)["Bounds on the optimum (no feasible answer yet)"].lines
    assert "no feasible answer" in repr(result)


def test_an_entropic_lattice_is_drawn_without_the_grids_period():
    grid, lattice = Grid.of([np.arange(10.0)] * 2), Grid.of([np.linspace(0, 9, 28)] * 2)
    ripple = 1 + (lattice.points() % 1 == 0).sum(axis=1)
    result = ChosenResult(lattice.points(), ripple / ripple.sum(), grid=grid)
    result.smooth = True
    inner = plot_result(result).axes[0].images[0].get_array()[2:-2, 2:-2]
    assert np.ptp(inner) < 1e-9 * inner.max()
