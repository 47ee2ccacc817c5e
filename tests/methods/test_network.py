"""The decentralized method, against a plain twin, POT and the exact optimum."""

import numpy as np
import ot
import pytest

import streambary as sb
from clusters import local_client
from streambary.engine.executor import Executor
from streambary.methods.network import iteration
from streambary.store.refs import Ref

X = np.linspace(0, 1, 7)[:, None]
COST, REG = (X - X.T) ** 2, 0.05


def histograms(count, seed=0):
    return np.random.default_rng(seed).dirichlet(np.ones(len(X)), count)


def solve(q, graph="cycle", **options):
    measures = [sb.Measure(X, masses) for masses in q]
    return sb.barycenter(measures, method=sb.Network(graph, REG), **{"support": X, "tol": 0} | options)


def twin(q, edges, steps):
    """Algorithm 1 as printed, with its averaging weights doubled."""
    laplacian = np.zeros((len(q), len(q)))
    for a, b in edges:
        laplacian[[a, b, a, b], [a, b, b, a]] += [1, 1, -1, -1]
    kernel, smooth = np.exp(-COST / REG), laplacian.diagonal().max() / REG
    w, z, answer = np.zeros((3, *q.shape))
    for k in range(steps):
        y = 2 / (k + 2) * z + k / (k + 2) * w
        p = np.exp(y / REG) * ((q / (np.exp(y / REG) @ kernel)) @ kernel)
        w, z = y - laplacian @ p / smooth, z - (k + 2) / (2 * smooth) * laplacian @ p
        answer += 2 * (k + 2) / (steps * (steps + 3)) * p
    return answer


@pytest.mark.parametrize(("seed", "block_size"), [(0, None), (1, 14), (2, 7)])
def test_the_iterates_are_the_papers(seed, block_size):
    rng, q = np.random.default_rng(seed), histograms(6, seed)
    edges = {(int(rng.integers(m)), m) for m in range(1, 6)} | {(0, 5), (1, 4)}
    result, expected = solve(q, edges, max_iter=60, block_size=block_size), twin(q, edges, 60)
    np.testing.assert_allclose(result.agents, expected, atol=1e-11)
    np.testing.assert_allclose(result.masses, expected.mean(axis=0), atol=1e-11)
    assert result.consensus == pytest.approx(np.abs(expected - expected.mean(axis=0)).sum(axis=1).max())
    assert result.summary()["consensus"] == result.history.consensus[-1] == result.consensus
    np.testing.assert_array_equal(result.to_xarray().agents, result.agents)


@pytest.mark.parametrize("steps", [1, 3, 5])
def test_news_travels_one_hop_an_iteration(steps):
    q = histograms(12)
    runs = [solve(data, max_iter=steps).agents for data in (q, [q[0, ::-1], *q[1:]])]
    hops = np.minimum(np.arange(12), 12 - np.arange(12))
    np.testing.assert_array_equal(np.abs(runs[0] - runs[1]).max(axis=1) > 1e-14, hops < steps)


def test_a_block_reads_only_its_neighbours_messages(monkeypatch):
    loaded, read, load, exchange = [], {}, Ref.load, iteration._exchange

    def watched(context, item, *shared):
        loaded.clear()
        after = exchange(context, item, *shared)
        own = [item[1].links, *item[1].moving]
        senders = {id(ref): span[0] for span, ref in item[2]}
        read[item[0][0]] = {senders[id(ref)] for ref in loaded if ref not in own}
        return after

    monkeypatch.setattr(Ref, "load", lambda ref: loaded.append(ref) or load(ref))
    monkeypatch.setattr(iteration, "_exchange", watched)
    solve(histograms(6), max_iter=2, block_size=7, workers=1)
    assert read == {m: {(m - 1) % 6, (m + 1) % 6} for m in range(6)}


@pytest.mark.parametrize(
    ("graph", "weights", "cost"),
    [
        ("cycle", [1, 1, 1, 1, 1], "sqeuclidean"),
        ("erdos-renyi", [8, 1, 2, 1, 3], "sqeuclidean"),
        ("complete", [1, 2, 3, 4, 1e-9], "euclidean"),
        ("star", [0, 1, 2, 0, 3], "sqeuclidean"),
        ([(0, 1), (1, 2), (2, 3), (3, 4)], [1, 0, 0, 2, 1], "sqeuclidean"),
    ],
)
def test_every_agent_reaches_pots_barycenter(graph, weights, cost):
    q, share = histograms(5), np.array(weights) / sum(weights)
    result = solve(q, graph, weights=weights, cost=cost, tol=2e-4, max_iter=20_000)
    table = COST if cost == "sqeuclidean" else COST**0.5
    expected = ot.bregman.barycenter(q.T, table, REG, share, method="sinkhorn_log", stopThr=1e-9)
    assert result.status == "converged"
    assert np.abs(result.agents - expected).sum(axis=1).max() < 5e-4
    costs = [ot.emd2(result.masses, masses, table) for masses in q]
    optimum = share @ [ot.emd2(ot.lp.barycenter(q.T, table, share), masses, table) for masses in q]
    assert result.objective == pytest.approx(share @ costs)
    assert 0 < result.lower_bound <= optimum <= result.objective


def test_agreeing_estimates_are_not_enough():
    """Two far agents overshoot each other, so their averages meet while their messages differ."""
    q = np.eye(7)[[0, 6]]
    runs = [solve(q, max_iter=steps) for steps in range(5, 50, 3)]
    run = min(runs, key=lambda r: r.consensus / float(r.history.residual[-1]))
    assert run.history.residual[-1] > 1.1 * run.consensus
    assert solve(q, max_iter=run.iterations, tol=1.05 * run.consensus).status == "iteration_limit"


def test_one_agent_and_free_support():
    assert solve(histograms(1), tol=1e-9).status == "converged"
    assert solve(histograms(3), weights=[0, 1, 0], tol=1e-9).agents.shape == (3, 7)
    result = sb.barycenter(histograms(3), method="network", max_iter=5)
    np.testing.assert_allclose(result.agents.mean(axis=0), result.masses, atol=1e-12)


def test_other_methods_have_no_agents():
    result = sb.barycenter(histograms(2), method="mam-full", max_iter=1)
    assert result.consensus is None and "consensus" not in result.summary()
    with pytest.raises(sb.InputError, match="network"):
        _ = result.agents


@pytest.mark.parametrize("graph", ["erdos-renyi", [(0, 1), (1, 2), (2, 3)]])
def test_streaming_and_resuming_change_nothing(graph, tmp_path, monkeypatch):
    q, store = histograms(4), tmp_path / "run"
    whole = solve(q, graph, max_iter=7, block_size=14)
    monkeypatch.setattr(Executor, "_shortfall", lambda self: 1)
    solve(q, graph, max_iter=3, block_size=14, store=store)
    sb.resume(store, max_iter=7)
    np.testing.assert_array_equal(sb.open_run(store).agents, whole.agents)
    assert sb.open_run(store).objective == whole.objective


def test_workers_exchange_messages_without_the_driver(monkeypatch):
    q, seen, load = histograms(6), set(), Ref.load
    whole = solve(q, max_iter=3, block_size=14)
    monkeypatch.setattr("streambary.engine.cluster.driver.SHORT_FOLD", 0)
    monkeypatch.setattr(Ref, "load", lambda ref, *_: seen.update(load(ref)) or load(ref))
    with local_client(2) as client:
        spread = solve(q, max_iter=3, block_size=14, client=client)
    assert not seen & {"p", "w", "z"}
    np.testing.assert_array_equal(spread.agents, whole.agents)
    assert "p" in seen


@pytest.mark.parametrize(
    ("graph", "weights"), [("cycle", None), ("star", [5, 1, 1, 2, 0, 1]), ("complete", None)]
)
def test_adaptive_steps_reach_the_same_barycenter_far_sooner(graph, weights):
    stack, options = sb.datasets.blobs(6, 16), {"support": "input", "weights": weights}
    central = sb.barycenter(stack, method=sb.IBP(3.0), tol=1e-9, **options)
    fast = sb.barycenter(
        stack, method=sb.Network(graph, 3.0, adaptive=True), tol=2e-3, block_size=600, **options
    )
    printed = sb.barycenter(stack, method=sb.Network(graph, 3.0), max_iter=fast.iterations, **options)
    assert fast.status == "converged" and np.abs(fast.agents - central.masses).sum(axis=1).max() < 4e-3
    assert printed.consensus > 10 * fast.consensus
