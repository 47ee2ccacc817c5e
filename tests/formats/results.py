"""A result with chosen numbers, so that writers and pictures are tested apart from the solver."""

import dask.array as da
import numpy as np
import xarray as xr

from streambary.problem.measure import Measure
from streambary.problem.outcome import Outcome


class ChosenResult:
    status = "converged"
    gap = 1e-5
    smooth = False

    def __init__(self, points, masses, *, grid=None, on_grid=False):
        self.points, self.masses = np.asarray(points, float), np.asarray(masses, float)
        self.grid, self.on_grid = grid, on_grid
        self.measures = [Measure(self.points), Measure(self.points[:2] + 1)]

    def summary(self):
        return {"status": self.status, "objective": 1.0, "gap": self.gap, "store": None}

    @property
    def outcome(self):
        return Outcome(
            self.points, self.masses, self.measures, self.summary(), self.grid, self.on_grid, self.smooth
        )

    def theta(self, m):
        rows, atoms = len(self.points), len(self.measures[m].points)
        values = np.arange(rows * atoms).reshape(rows, atoms) - m / 3
        return xr.DataArray(da.from_array(values, chunks=((1, 3, rows - 4), 2)), dims=("point", "atom"))


def cloud_result(dimension=2, atoms=7):
    rng = np.random.default_rng(dimension)
    return ChosenResult(rng.normal(size=(atoms, dimension)), rng.dirichlet(np.ones(atoms)))
