"""Every form of the problem and of MAM streams, resumes and runs on a cluster with the same answer."""

import numpy as np
import pytest

import streambary as sb
from clusters import local_client
from references import random_problem

MEASURES, WEIGHTS, SUPPORT = random_problem(8, count=4, dimension=2, most=8)
MATRICES = [np.random.default_rng(0).random((12, len(m.masses))) for m in MEASURES]
VARIANTS = {
    "gamma": {"gamma": 0.5},
    "gamma-full": {"gamma": 0.5, "method": "mam-full"},
    "batch": {"method": sb.FullMAM(batch=2), "seed": 5},
    "boost": {"method": "mam-h"},
    "polytope": {"constraint": [sb.Bounds(upper=0.2), sb.Mean([0, 0])]},
    "sparsity": {"constraint": sb.Sparsity(3)},
    "caps": {"constraint": sb.ForbiddenArcs([matrix < 0.2 for matrix in MATRICES])},
    "matrices": {"cost": MATRICES},
    "power": {"cost": "cityblock", "method": "mam-r"},
    "tv": {"unbalanced": sb.TV(1)},
    "tv-free": {"unbalanced": sb.TV(1), "support": "free"},
    "kl": {"unbalanced": sb.KL(1), "method": "ibp"},
    "sphere": {"cost": "sphere", "support": np.random.default_rng(0).normal(size=(250, 2))},
}


@pytest.fixture(scope="module")
def client():
    with local_client(1) as client:
        yield client


def essence(result):
    return result.objective, result.lower_bound, result.masses.tobytes(), result.plan(1).toarray().tobytes()


@pytest.mark.parametrize("name", VARIANTS)
def test_the_answer_is_the_same_everywhere(name, client, tmp_path, monkeypatch):
    options = {"weights": WEIGHTS, "support": SUPPORT, "tol": 0, "block_size": 12, "max_iter": 45} | VARIANTS[
        name
    ]
    assert_same_everywhere(MEASURES, options, client, tmp_path, monkeypatch)


@pytest.mark.parametrize("rank", [2, 9])
def test_so_it_is_in_high_dimensions(rank, client, tmp_path, monkeypatch):
    random = np.random.default_rng(0)
    measures = list(map(sb.Measure, random.normal(size=(30, 14, rank)) @ random.normal(size=(rank, 9))))
    assert_same_everywhere(
        measures, {"tol": 0, "block_size": 150, "max_iter": 45}, client, tmp_path, monkeypatch
    )


def assert_same_everywhere(measures, options, client, tmp_path, monkeypatch):
    whole = essence(sb.barycenter(measures, **options))
    assert essence(sb.barycenter(measures, client=client, **options)) == whole
    monkeypatch.setattr("streambary.engine.executor.Executor._shortfall", lambda self: 1)
    calls = iter([False, True])
    sb.barycenter(measures, store=tmp_path / "run", callback=lambda report: next(calls, True), **options)
    assert essence(sb.resume(tmp_path / "run", max_iter=45)) == whole
