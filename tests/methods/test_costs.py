import numpy as np
import pytest
import zarr
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

import streambary as sb
from references import assert_proof, fixed_lp, highs, random_problem

pytestmark = pytest.mark.both_ways

ALL = ["mam", "mam-full", "mam-r", "mam-h"]


def check(measures, weights, support, cost, matrices, **options):
    optimum = highs(*fixed_lp(measures, weights, matrices))
    result = sb.barycenter(measures, weights=weights, support=support, cost=cost, **options)
    assert result.status == "converged"
    assert_proof(result, measures, weights, optimum, matrices)
    return result


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize(
    ("cost", "metric", "power"),
    [
        ("euclidean", "euclidean", 1),
        ("cityblock", "cityblock", 1),
        (sb.Power(1.5), "euclidean", 1.5),
        (sb.Power(4), "euclidean", 4),
    ],
)
def test_named_costs_and_powers(cost, metric, power, method):
    measures, weights, support = random_problem(7, dimension=2)
    matrices = [cdist(support, m.points, metric) ** power for m in measures]
    result = check(measures, weights, support, cost, matrices, method=method)
    assert result.lower_bound <= sb.evaluate(result, measures, weights, cost=cost) <= result.objective


@pytest.mark.parametrize(
    ("method", "shared"), [("mam", True), ("mam", False), ("mam-full", False), ("mam-r", True)]
)
def test_asymmetric_rectangular_matrices(shared, method, monkeypatch):
    monkeypatch.setattr("streambary.problem.tables.SLAB_ENTRIES", 40)
    random = np.random.default_rng(2)
    measures = [sb.Measure(np.zeros(7), random.random(7) * (np.arange(7) != m)) for m in range(4)]
    matrices = [random.random((9, 7))] * 4 if shared else list(random.random((4, 9, 7)))
    cost = matrices[0] if shared else np.array(matrices)
    check(measures, [1, 0, 2, 3], np.zeros(9), cost, matrices, method=method, block_size=8)


def test_shortest_paths_in_a_maze():
    cells = np.argwhere(np.ones((11, 11)))
    wall = (cells[:, 1] == 5) & (cells[:, 0] < 10)
    steps = (cdist(cells, cells, "cityblock") == 1) & ~wall & ~wall[:, None]
    paths = np.minimum(shortest_path(steps), 100) ** 2
    images = np.zeros((2, 11, 11))
    images[0, :5, :4], images[1, :5, 7:] = 1, 1
    measures = [sb.Measure.from_grid(image) for image in images]
    result = sb.barycenter(images, support="input", cost=paths, tol=1e-6)
    matrices = [paths[:, image.ravel() > 0] for image in images]
    assert_proof(result, measures, None, highs(*fixed_lp(measures, None, matrices)), matrices)
    assert result.status == "converged" and result.to_grid()[8:].sum() > 0.9  # By the door, not on the wall.


@pytest.mark.parametrize("method", ["mam", "mam-full"])
def test_zarr_matrices_stream_and_outlive_their_files(tmp_path, monkeypatch, method):
    measures, weights, support = random_problem(1, rows=400, count=3, most=30)
    matrices = [np.random.default_rng(m).random((400, len(x.masses))) for m, x in enumerate(measures)]
    lazy = [zarr.create_array(tmp_path / f"{m}.zarr", data=c, chunks=(50, 4)) for m, c in enumerate(matrices)]
    monkeypatch.setattr("streambary.problem.tables.SLAB_ENTRIES", 4000)
    options = {"weights": weights, "support": support, "method": method, "tol": 0}
    sb.barycenter(measures, cost=matrices, max_iter=2, store=tmp_path / "held", **options)
    held = sb.barycenter(measures, cost=matrices, max_iter=4, store=tmp_path / "held", **options)
    monkeypatch.setattr("streambary.engine.executor.Executor._shortfall", lambda self: 1)
    first = sb.barycenter(measures, cost=lazy, max_iter=2, store=tmp_path / "run", **options)
    assert sb.barycenter(measures, cost=lazy, max_iter=2, **options).objective == first.objective
    for array in lazy:
        array[:] = 0
    result = sb.resume(tmp_path / "run", max_iter=4)
    assert (result.objective, result.lower_bound) == (held.objective, held.lower_bound)
    with pytest.raises(sb.StoreError, match="cost"):
        sb.barycenter(measures, cost=lazy, store=tmp_path / "run", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": sb.Periodic(3), "support": "free"}, 'support="input"'),
        ({"cost": "manhattan"}, "cityblock"),
        ({"cost": np.ones((3, 2))}, r"needs \(3, 3\)"),
        ({"cost": [np.ones((3, 3))] * 3}, "3 matrices for 2 measures"),
        ({"cost": -np.eye(3)}, r"-1 at \(0, 0\)"),
        ({"cost": np.full((3, 3), np.nan)}, "finite"),
        ({"cost": len}, "must be a matrix"),
    ],
)
def test_bad_costs_are_refused(options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.barycenter([sb.Measure([0, 1, 2])] * 2, **{"support": "input"} | options)


def test_a_power_needs_a_listed_support_off_the_line():
    with pytest.raises(sb.InputError, match='support="input"'):
        sb.barycenter(sb.datasets.point_clouds(2, 3), cost="euclidean")
