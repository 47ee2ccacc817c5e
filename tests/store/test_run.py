import shutil
import struct
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from streambary.errors import InputError, StoreError
from streambary.store import DamagedBlock, RunStore
from streambary.store.generations import Generations

pytestmark = pytest.mark.filterwarnings("error")

TEXT = st.text(max_size=5) | st.sampled_from(["$float", "$block", "$$", "$"])
TREES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | TEXT,
    lambda trees: st.lists(trees, max_size=4) | st.dictionaries(TEXT, trees, max_size=4),
)


def bits(tree):
    if isinstance(tree, dict):
        return tuple((key, bits(child)) for key, child in tree.items())
    if isinstance(tree, list):
        return [bits(child) for child in tree]
    return struct.pack("d", tree) if isinstance(tree, float) else repr(tree)


def commit(store, step):
    document = {"step": step, "state": store.blocks.write({"a": np.full(5, step)})}
    store.commit(document)
    return document


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def block_names(url):
    return {path.name for path in (url / "blocks").iterdir() if path.is_dir()}


def flip(path):
    data = bytearray(path.read_bytes())
    data[-7] ^= 1
    path.write_bytes(data)


@pytest.fixture
def url(tmp_path):
    """A store with a problem, the steps 1 and 2, and a result."""
    url = tmp_path / "deep" / "run.zarr"
    with RunStore.writer(url) as store:
        store.create({"points": store.blocks.write({"x": np.eye(2)})})
        commit(store, 1)
        commit(store, 2)
        store.publish({"mass": (("point",), np.arange(3.0))}, {"gap": np.float32(0.5)})
    return url


def newest(url, part):
    if part == "manifest":
        return max(url.glob("checkpoints/*/zarr.json"))
    return url / "blocks" / RunStore.reader(url).latest()["state"].name / "a" / "c.0"


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(tree=TREES)
def test_documents_come_back_bit_for_bit(tmp_path_factory, tree):
    tree = [tree, -0.0, float("inf"), -float("nan"), 5e-324]
    with RunStore.writer(tmp_path_factory.mktemp("run")) as store:
        assert store.problem is None
        store.create(tree)
        assert store.latest() is None
        store.commit(tree)
    reader = RunStore.reader(store.url)
    assert bits(reader.problem) == bits(reader.latest()) == bits(tree)


def test_misuse_is_refused_and_changes_nothing(url):
    before = contents(url)
    with RunStore.writer(url) as store:
        for document in ({1: 2}, [np.ones(2)]):
            with pytest.raises(InputError, match="document"):
                store.commit(document)
        with pytest.raises(StoreError, match="already has a problem"):
            store.create({})
        gone = store.blocks.write({"a": np.ones(1)})
        store.discard(gone)
        with pytest.raises(DamagedBlock, match=gone.name):
            store.commit([gone])
    for closed in (store, RunStore.reader(url)):
        with pytest.raises(StoreError, match="read-only"):
            closed.commit({})
    assert contents(url) == before


def test_disk_use_is_bounded_and_shared_blocks_stay(url):
    with RunStore.writer(url) as store:
        points, shared = store.problem["points"], store.latest()["state"]
        store.commit([points, shared])
        states = [store.blocks.write({"a": np.ones(1)}) for _ in range(10)]
        for state in states:
            store.commit([state, shared])
    assert block_names(url) == {stored.name for stored in (points, shared, *states[-2:])}
    assert len(list(url.glob("checkpoints/*/zarr.json"))) == 2


def test_discard_and_sweep_spare_what_is_kept_or_live(url):
    kept = block_names(url)
    (url / "checkpoints" / "zarr.json.1.partial").touch()
    (url / "notes.txt").touch()
    with RunStore.writer(url) as store:
        live, _ = (store.blocks.write({"a": np.ones(1)}) for _ in range(2))
        store.discard(store.problem["points"])
        store.discard(store.latest()["state"])
        store.sweep([live])
    assert block_names(url) == kept | {live.name}
    assert not list(url.rglob("*.partial")) and (url / "notes.txt").exists()


@pytest.mark.parametrize("harm", [flip, lambda path: path.unlink(), lambda path: path.write_bytes(b"")])
@pytest.mark.parametrize("part", ["pointer", "manifest", "chunk"])
def test_damage_falls_back_and_the_next_commit_keeps_the_good_generation(url, part, harm):
    harm(url / "checkpoints" / "zarr.json" if part == "pointer" else newest(url, part))
    good = 2 if part == "pointer" else 1
    assert len(RunStore.reader(url).verify()) == 1
    with RunStore.writer(url) as store:
        with pytest.warns(UserWarning, match="Falling back"):
            assert store.latest()["step"] == good
        store.sweep([])
        commit(store, 3)
        assert store.verify() == []
    assert newest(url, "manifest").parent.name.startswith("00000003-")
    harm(newest(url, "chunk"))
    with pytest.warns(UserWarning, match="Falling back"):
        assert RunStore.reader(url).latest()["step"] == good


def test_a_store_with_no_intact_checkpoint_is_refused(url):
    for chunk in url.glob("blocks/*/a/c.0"):
        flip(chunk)
    assert RunStore.reader(url).latest(check=False)["step"] == 2
    with pytest.raises(StoreError, match="no intact checkpoint"):
        RunStore.reader(url).latest()


def test_a_lost_problem_is_damage_and_not_a_fresh_start(url):
    shutil.rmtree(url / "problem")
    before = contents(url)
    with RunStore.writer(url) as store, pytest.raises(StoreError, match=r"problem .* is damaged"):
        store.sweep([])
    assert contents(url) == before


def test_verify_finds_a_flipped_bit_in_any_file(url):
    reader = RunStore.reader(url)
    for path, data in contents(url).items():
        if data and path.parent not in (url, url / "writer"):
            flip(path)
            assert reader.verify(), path
            path.write_bytes(data)
    assert reader.verify() == []


@pytest.mark.parametrize("action", ["latest", "verify"])
def test_a_reader_overtaken_by_the_writer_reports_no_damage(url, monkeypatch, action):
    read = Generations.read
    with RunStore.writer(url) as store:

        def overtaken(self, name):
            document = read(self, name)
            monkeypatch.undo()
            commit(store, 3)
            commit(store, 4)
            return document

        monkeypatch.setattr(Generations, "read", overtaken)
        assert getattr(RunStore.reader(url), action)() == (store.latest() if action == "latest" else [])
        assert store.latest()["step"] == 4


def test_a_second_writer_is_refused(url):
    reader = RunStore.reader(url)
    with RunStore.writer(url):
        with pytest.raises(StoreError, match="Another run"), RunStore.writer(url):
            pass
        assert reader.writer_active()
    assert not reader.writer_active()


def test_probing_never_makes_a_writer_fail(url):
    reader = RunStore.reader(url)
    with ThreadPoolExecutor(1) as pool:
        probes = pool.submit(lambda: [reader.writer_active() for _ in range(3000)])
        while not probes.done():
            with RunStore.writer(url):
                assert reader.writer_active()
        assert len(probes.result()) == 3000


@pytest.mark.parametrize("kind", ["folder", "file", "zarr", "newer"])
def test_what_is_not_ours_is_left_untouched(tmp_path, kind):
    path = tmp_path / "target"
    if kind == "file":
        path.write_text("mine")
    elif kind == "folder":
        path.mkdir()
        (path / "download.partial").write_text("mine")
    else:
        zarr.create_group(path, attributes={"streambary": {"format": 7}} if kind == "newer" else {})
    before = contents(tmp_path)
    message = "format 7" if kind == "newer" else "not a streambary store"
    with pytest.raises(StoreError, match=message), RunStore.writer(path):
        pass
    with pytest.raises(StoreError, match=message):
        RunStore.reader(path)
    assert contents(tmp_path) == before


def test_missing_and_half_created_stores_are_named(tmp_path):
    with pytest.raises(StoreError, match="no store"), RunStore.writer(tmp_path / "a" / "b", create=False):
        pass
    assert not list(tmp_path.iterdir())
    with RunStore.writer(tmp_path), pytest.raises(StoreError, match="half-created"):
        RunStore.reader(tmp_path)


def test_a_moved_store_opens_here_and_in_plain_zarr(url, tmp_path):
    moved = url.rename(tmp_path / "moved")
    assert not any(data and str(tmp_path).encode() in data for data in contents(moved).values())
    with RunStore.writer(moved, create=False) as store:
        state = store.latest()["state"]
        members = dict(zarr.open_group(moved, mode="r").members(max_depth=None))
    assert members[f"blocks/{state.name}/a"][:].tolist() == [2] * 5
    assert "result/mass" in members


def test_the_result_is_replaced_and_opens_in_xarray(url):
    with RunStore.writer(url) as store:
        store.publish({"points": (("point", "axis"), np.eye(2)), "count": ((), np.array(0))}, {"gap": 0.25})
    for result in (
        xarray.open_zarr(url / "result"),
        xarray.open_zarr(url, group="result", consolidated=False),
    ):
        assert set(result) == {"points", "count"} and result.attrs == {"gap": 0.25}
        assert result["points"].dims == ("point", "axis") and result["count"].values == 0
        np.testing.assert_array_equal(result["points"], np.eye(2))
