"""The graphs of the decentralized method, from Python and from files."""

import json

import networkx as nx
import numpy as np
import pytest
import xarray
from typer.testing import CliRunner

import streambary as sb
from streambary.cli import app
from streambary.cli.places import NAMED_GRAPHS
from streambary.formats import read_barycenter
from streambary.formats.read.edges import read_edges
from streambary.methods.network.graphs import NAMES, adjacency, as_graph

STACK = np.random.default_rng(0).random((4, 6))


def matrix(graph, count, probability=None, seed=0):
    return adjacency(as_graph(graph), count, probability, seed).toarray()


@pytest.mark.parametrize("count", [2, 3, 9])
def test_named_graphs_are_those_of_networkx(count):
    known = {
        "star": nx.star_graph(count - 1),
        "cycle": nx.cycle_graph(count),
        "complete": nx.complete_graph(count),
        "exponential": nx.circulant_graph(count, [hop for hop in (1, 2, 4) if 2 * hop <= count]),
    }
    for name, graph in known.items():
        np.testing.assert_array_equal(matrix(name, count), nx.to_numpy_array(graph))
        np.testing.assert_array_equal(matrix(graph, count), nx.to_numpy_array(graph))
    assert NAMED_GRAPHS == NAMES


def test_labels_of_a_networkx_graph():
    assert as_graph(nx.Graph([(3, 1), (3, 2)])).tolist() == [[0, 2], [1, 2]]
    assert as_graph(nx.MultiGraph(["ca", "cb", "cb"])).tolist() == [[0, 1], [0, 2]]


def test_a_random_graph_follows_its_seed_and_probability():
    a, again, b = (matrix("erdos-renyi", 100, 0.2, seed) for seed in (1, 1, 2))
    assert (a == again).all() and (a != b).any() and not a.diagonal().any()
    assert a.sum() / 9900 == pytest.approx(0.2, abs=0.02)
    assert (matrix("erdos-renyi", 9, 1) == matrix("complete", 9)).all()
    assert sb.Network("erdos-renyi").random and not sb.Network([(0, 1)]).random


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"graph": "ring"}, "no graph 'ring'"),
        ({"graph": [(0, 1), (2, 3)]}, "agent 0 to agent 2"),
        ({"graph": [(1, 2), (2, 3), (3, 4)]}, "0 to 4, and there are 4"),
        ({"graph": []}, "there are 4"),
        ({"graph": nx.path_graph(3)}, "there are 4"),
        ({"graph": nx.disjoint_union(nx.path_graph(4), nx.empty_graph(1))}, "node 4 has no edge"),
        ({"graph": nx.path_graph(4, nx.DiGraph)}, "directed"),
        ({"graph": [(0, 1), (1, 1)]}, "itself"),
        ({"graph": [(0, -1)]}, "agent -1"),
        ({"graph": [(0, np.nan)]}, "agent nan"),
        ({"graph": np.ones((4, 4))}, "argwhere"),
        ({"graph": None}, "must be a name"),
        ({"graph": "erdos-renyi", "probability": 1e-4}, "not connected"),
        ({"graph": "erdos-renyi", "probability": 2}, "1 at most"),
        ({"probability": 0.5}, "erdos-renyi"),
        ({"reg": 0}, "above 0"),
        ({"reg": 1e-300}, "rounding"),
    ],
)
def test_a_bad_setting_is_refused_before_any_work(settings, message, tmp_path):
    with pytest.raises(sb.InputError, match=message):
        sb.barycenter(STACK, support="input", method=sb.Network(**settings), store=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_graph_too_large_to_build():
    with pytest.raises(sb.InputError, match="sparser"):
        matrix("complete", 100_000)


@pytest.mark.parametrize("text", ["0 1\n1\t2", "\ufefffrom,to\r\n0,1\r\n\r\n1, 2 # last", "0 1 {}\n1.0 2 {}"])
def test_edge_lists(text, tmp_path):
    (tmp_path / "edges").write_bytes(text.encode())
    assert read_edges(tmp_path / "edges").tolist() == [[0, 1], [1, 2]]


@pytest.mark.parametrize("data", [b"", b"0 1 0.5", b"0,1\na,b", b"0 x\n0 1", b"0 -1", b"\x93NUMPY"])
def test_bad_edge_lists(data, tmp_path):
    (tmp_path / "edges").write_bytes(data)
    with pytest.raises(sb.InputError, match="like 0,1"):
        read_edges(tmp_path / "edges")


def test_a_job_file_finds_its_edges_beside_it(tmp_path):
    np.save(tmp_path / "stack.npy", STACK)
    (tmp_path / "edges.csv").write_text("0,1\n1,2\n2,3\n")
    keys = {"inputs": "stack.npy", "support": "input", "method": "network", "graph": "edges.csv"}
    keys |= {"store": "run.zarr", "output": "out.zarr"}
    (tmp_path / "job.toml").write_text("".join(f'{key} = "{value}"\n' for key, value in keys.items()))
    done = CliRunner().invoke(app, ["solve", "--job", str(tmp_path / "job.toml"), "--max-iter=4", "--json"])
    expected = sb.barycenter(STACK, support="input", method=sb.Network(nx.path_graph(4)), max_iter=4)
    assert json.loads(done.stdout)["consensus"] == expected.consensus
    saved = xarray.open_zarr(tmp_path / "out.zarr", consolidated=False)
    np.testing.assert_array_equal(saved.agents, expected.agents)
    np.testing.assert_array_equal(read_barycenter(tmp_path / "out.zarr").masses, expected.masses)
