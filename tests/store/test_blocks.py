import json
import pickle
import random
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from zarr.codecs import Crc32cCodec

from streambary.errors import InputError, StoreError, StoreWriteError
from streambary.store import BlockStore, DamagedBlock, RunStore

DTYPES = st.one_of(
    hnp.boolean_dtypes(),
    hnp.integer_dtypes(),
    hnp.unsigned_integer_dtypes(),
    hnp.floating_dtypes(),
    hnp.complex_number_dtypes(),
)
ARRAYS = hnp.arrays(DTYPES, hnp.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=7))


def chunks_of(size):
    return mock.patch("streambary.store.arrays.CHUNK_BYTES", size)


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(array=ARRAYS, chunk_bytes=st.sampled_from([16, 40, 200, 4096]), transposed=st.booleans())
def test_any_array_comes_back_bit_for_bit_here_and_in_zarr(tmp_path_factory, array, chunk_bytes, transposed):
    blocks = BlockStore(tmp_path_factory.mktemp("blocks"))
    array = array.T if transposed else array
    with chunks_of(chunk_bytes):
        stored = blocks.write({"a": array})
    back = blocks.read(stored)["a"]
    native = array.astype(array.dtype.name)
    assert (back.dtype, back.shape, back.tobytes()) == (native.dtype, native.shape, native.tobytes())
    assert back.flags.writeable and back.flags.c_contiguous
    assert stored.nbytes == array.nbytes
    plain = zarr.open_array(f"{blocks.url}/blocks/{stored.name}/a", mode="r")
    np.testing.assert_array_equal(plain[...], native)


def test_chunks_are_the_files_that_zarr_writes(tmp_path):
    array = np.arange(70.0).reshape(2, 7, 5)
    array[0] = 0
    with chunks_of(128):
        stored = BlockStore(tmp_path).write({"a": array})
    zarr.create_array(
        tmp_path / "plain",
        data=array,
        chunks=stored.fields[0].chunks,
        compressors=[Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},
        config={"write_empty_chunks": True},
    )
    ours, theirs = (
        {path.name: path.read_bytes() for path in folder.iterdir()}
        for folder in (tmp_path / "blocks" / stored.name / "a", tmp_path / "plain")
    )
    assert json.loads(ours.pop("zarr.json")).items() <= json.loads(theirs.pop("zarr.json")).items()
    assert ours == theirs and len(ours) == 6


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def swap(folder):
    first, second = (folder / "c.0").read_bytes(), (folder / "c.1").read_bytes()
    (folder / "c.0").write_bytes(second)
    (folder / "c.1").write_bytes(first)


HARM = {
    "missing": lambda folder: (folder / "c.1").unlink(),
    "truncated": lambda folder: (folder / "c.1").write_bytes((folder / "c.1").read_bytes()[:-1]),
    "lengthened": lambda folder: (folder / "c.1").write_bytes((folder / "c.1").read_bytes() + b"0"),
    "flipped": lambda folder: flip(folder / "c.2"),
    "swapped": swap,
    "metadata flipped": lambda folder: flip(folder / "zarr.json"),
    "metadata missing": lambda folder: (folder / "zarr.json").unlink(),
}


@pytest.mark.parametrize("harm", HARM)
def test_damage_is_detected(tmp_path, harm):
    blocks = BlockStore(tmp_path)
    with chunks_of(80):
        stored = blocks.write({"a": np.arange(29.0)})
    HARM[harm](tmp_path / "blocks" / stored.name / "a")
    with pytest.raises(DamagedBlock, match=stored.name):
        blocks.read(stored)


def test_handles_and_stores_pickle_and_survive_a_change_of_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = BlockStore(".")
    stored = blocks.write({"b": np.ones(2), "a": np.arange(3)})
    monkeypatch.chdir(tmp_path.parent)
    blocks, copy = pickle.loads(pickle.dumps((blocks, stored)))
    assert {copy} == {stored}
    assert list(blocks.read(copy)) == ["b", "a"]
    assert blocks.free_bytes() > 0


def test_threads_get_distinct_names_whatever_the_random_seed(tmp_path):
    blocks = BlockStore(tmp_path)

    def write(value):
        random.seed(0)
        return blocks.write({"a": np.array(value)})

    with ThreadPoolExecutor(4) as pool:
        assert [blocks.read(stored)["a"] for stored in pool.map(write, range(40))] == list(range(40))


def test_writing_and_checking_hold_about_one_chunk(tmp_path):
    strided = np.ones((2000, 2000)).T
    with RunStore.writer(tmp_path) as store:
        store.create({})
        tracemalloc.start()
        try:
            store.commit(store.blocks.write({"a": strided}))
            store.latest()
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert peak < strided.nbytes / 3


@pytest.mark.parametrize("name, value", [("a", "text"), ("a/b", 1), ("..", 1), ("zarr.json", 1), ("", 1)])
def test_bad_arrays_are_refused_and_leave_nothing(tmp_path, name, value):
    with pytest.raises(InputError, match="Cannot store"):
        BlockStore(tmp_path).write({"good": np.ones(1), name: np.array([value])})
    assert [path.name for path in (tmp_path / "blocks").iterdir()] == ["zarr.json"]


def test_a_worker_that_cannot_see_the_store_does_not_make_one(tmp_path):
    with pytest.raises(StoreWriteError, match="can see it"):
        BlockStore(tmp_path / "unmounted").write({"a": np.ones(1)})
    assert not list(tmp_path.iterdir())


def test_only_file_urls_are_accepted(tmp_path):
    assert BlockStore((tmp_path / "a b").as_uri()).url == str(tmp_path / "a b")
    with pytest.raises(StoreError, match="only local paths"):
        BlockStore("gs://bucket/run")
