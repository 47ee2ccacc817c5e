"""Fill the cache with every kernel, by solving a small problem of each kind."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from streambary import datasets
from streambary.api import barycenter, evaluate
from streambary.errors import StreambaryError
from streambary.kernels import flow
from streambary.methods import METHODS
from streambary.methods.descent import MovingAtoms
from streambary.methods.mam.sizing import LIFTED_ATOMS
from streambary.methods.network import Network
from streambary.problem.constraints import Bounds, Mean, PlanCapacity
from streambary.problem.costs import Power
from streambary.problem.measure import Measure
from streambary.problem.metrics import Graph, Periodic
from streambary.problem.unbalanced import KL, TV

Exercise = tuple[str, Callable[[], Any]]


def cache_folder() -> str:
    return str(flow.group.stats.cache_path)  # type: ignore[attr-defined]


def compile_kernels(announce: Callable[[str], None] = lambda kind: None) -> None:
    """announce(kind) is called before each kind of problem."""
    if not os.access(cache_folder(), os.W_OK):
        raise StreambaryError(
            f"The kernels cannot be cached, since {cache_folder()} cannot be written. Set "
            "NUMBA_CACHE_DIR to a folder that can."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # These runs are cut short on purpose.
        for kind, exercise in _exercises():
            announce(kind)
            exercise()


def _exercises() -> Iterator[Exercise]:
    yield "images and volumes", _grids
    yield "point clouds", _clouds
    yield "large and divided measures", _large
    yield "many dimensions", _many_dimensions
    yield "other costs", _costs
    yield "unbalanced models and constraints", _models
    yield "the other methods", _methods


def _solve(measures: Any, steps: int = 300, tol: float = 1e-9, **options: Any) -> None:
    result = barycenter(measures, max_iter=steps, tol=tol, progress=False, **options)
    if result.grid:
        result.density()


def _grids() -> None:
    for images in (datasets.textures(3, 48), datasets.nested_ellipses(3, 24), datasets.textures(3, 12, 3)):
        for support in ("free", "input"):
            _solve(images, support=support)
    for support in ("free", "input"):
        _solve(datasets.textures(3, 30)[:, 15] + 1, support=support)
        for side in (10, 40):  # These get far enough for double precision.
            _solve(datasets.textures(3, side) + 1e-4, 4000, support=support)


def _clouds() -> None:
    for count, atoms, steps in ((3, 10, 3000), (12, 100, 300), (3, 700, 300), (2, 700, 0)):
        for support in ("free", "input"):
            _solve(datasets.point_clouds(count, atoms), steps, support=support)
    first, second = datasets.point_clouds(2, 6000)
    evaluate(first, [second], tol=1e-2, progress=False)


def _large() -> None:
    """Tiles, for steps and for lifting a coarse answer."""
    side = int(LIFTED_ATOMS**0.5) + 1
    _solve(datasets.textures(2, side) + 1e-6, 1, support="input", block_size=LIFTED_ATOMS // 3)
    _solve(np.pad(datasets.textures(3, 100), ((0, 0), (0, side - 100), (0, side - 100))), 1, support="input")
    for measures in (datasets.textures(3, 30), datasets.point_clouds(3, 600)):
        for support in ("free", "input"):
            _solve(measures, 3000, support=support, block_size=256)


def _many_dimensions() -> None:
    for shape in ((3, 20, 8), (20, 8, 4), (20, 8, 8), (2, 500, 8)):
        _solve(datasets.point_clouds(*shape), 120, tol=1e-2)


def _costs() -> None:
    for side in (4, 16):
        images, cells = datasets.textures(3, side) + 1, side**2
        path = Graph(np.eye(cells, k=1))
        for cost in ("euclidean", "sphere", Periodic(side), path, 1 - np.eye(cells)):
            _solve(images, support="input", cost=cost)
    _solve(datasets.point_clouds(3, 10, 1), cost=Power(3))


def _models() -> None:
    images = datasets.textures(3, 8) + 1
    _solve(images, unbalanced=TV(4.0))
    on_grid = partial(_solve, images, 60, support="input")
    for model in (TV(4.0), KL(4.0)):
        _solve(datasets.textures(3, 20), support="input", unbalanced=model, constraint=Bounds(upper=1.0))
    on_grid(unbalanced=TV(4.0))
    on_grid(unbalanced=KL(4.0), method="ibp")
    on_grid(gamma=1.0)
    for constraint in (Bounds(upper=0.1), Mean([3.5, 3.5]), PlanCapacity(0.01)):
        on_grid(constraint=constraint)


def _methods() -> None:
    images, clouds = datasets.textures(3, 20) + 1e-3, datasets.point_clouds(3, 30)
    for name in METHODS:
        support = "free" if name == "moving-atoms" else "input"
        for measures in (images, clouds):
            _solve(measures, 3, support=support, method=name)
    _solve(datasets.point_clouds(2, 3000), 3, method=MovingAtoms(40))
    _solve(clouds, 3, support="input", method=Network(adaptive=True))
    _solve(images, 3, support="input", method="mam-full", block_size=256)
    _solve([Measure(m.points[:5]) for m in clouds], 3, method="mam-full")
