import numpy as np
import pytest
from scipy.spatial.distance import cdist

import streambary as sb
from references import assert_proof, fixed_lp, free_optimum, highs, random_measures, random_problem


def assert_vertex(result, measures):
    assert result.status == "converged" and result.gap <= 1e-9
    assert np.count_nonzero(result.masses) <= sum(len(m.masses) for m in measures) - len(measures) + 1


@pytest.mark.parametrize("uniform", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_a_free_vertex_is_the_optimum(seed, uniform):
    measures, weights = random_measures(seed, dimension=1 + seed % 4, count=3 + seed % 2, most=8)
    measures = [sb.Measure(m.points) for m in measures] if uniform else measures
    result = sb.barycenter(measures, weights=weights, vertex=True)
    assert_vertex(result, measures)
    assert_proof(result, measures, weights, free_optimum(measures, weights))


@pytest.mark.parametrize("cost", ["sqeuclidean", "cityblock"])
@pytest.mark.parametrize("seed", range(3))
def test_a_listed_vertex_is_the_optimum(seed, cost):
    measures, weights, support = random_problem(seed, rows=600, most=15)
    matrices = [cdist(support, m.points, cost) for m in measures]
    result = sb.barycenter(measures, weights=weights, support=support, cost=cost, vertex=True)
    assert_vertex(result, measures)
    assert_proof(result, measures, weights, highs(*fixed_lp(measures, weights, matrices)), matrices)


def test_ties_and_an_optimum_of_zero():
    flat = [sb.Measure.from_grid(image) for image in sb.datasets.nested_ellipses(3, 14) > 0]
    for measures in (flat, flat[:1] * 3):
        result = sb.barycenter(measures, vertex=True)
        assert_vertex(result, measures)
        assert_proof(result, measures)


def test_a_run_resumes_at_every_step(tmp_path):
    measures = sb.datasets.point_clouds(4, 12)
    whole, result = sb.barycenter(measures, vertex=True), None
    while result is None or result.status == "interrupted":
        result = sb.barycenter(measures, vertex=True, store=tmp_path / "run", callback=lambda report: True)
    assert (result.objective, result.iterations) == (whole.objective, whole.iterations)
    assert np.isfinite(result.theta(0)).all()


def test_what_cannot_finish_at_a_vertex_is_refused():
    measures = sb.datasets.point_clouds(3, 4)
    for options in ({"method": "ibp"}, {"gamma": 1}, {"constraint": sb.Sparsity(2)}):
        with pytest.raises(sb.InputError, match="vertex"):
            sb.barycenter(measures, vertex=True, **options)


def test_the_known_degenerate_optimum(data):
    measures = sb.read_measures(data / "square-clouds.csv")
    result = sb.barycenter(measures, vertex=True)
    assert_vertex(result, measures)
    assert result.objective == pytest.approx(0.2255715793, abs=1e-10)
