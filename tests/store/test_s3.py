"""Stores on S3, against a moto server on loopback."""

import http.client
import http.server
import json
import logging
import os
import pickle
import socket
import subprocess
import sys
import threading
import time
import uuid
from pathlib import Path

import boto3
import numpy as np
import pytest
import xarray as xr
import zarr
from moto import settings
from moto.server import ThreadedMotoServer
from obstore.store import S3Store

import streambary as sb
from clusters import local_client
from streambary.errors import PassingFault, StoreError, StoreWriteError
from streambary.store import BlockStore, RunStore, lease
from streambary.store.bucket import Bucket

LEASE, POINTER = "writer/zarr.json", "checkpoints/zarr.json"
GRIDS = np.random.default_rng(0).random((3, 4, 4))


@pytest.fixture(scope="module")
def endpoint():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture(autouse=True)
def s3(endpoint, monkeypatch):
    """A client that is independent of ours, and an environment that names only the local server."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": "dummy-id",
        "AWS_SECRET_ACCESS_KEY": "dummy-secret",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }.items():
        monkeypatch.setenv(name, value)
    keys = {"aws_access_key_id": "dummy-id", "aws_secret_access_key": "dummy-secret"}
    return boto3.resource("s3", endpoint_url=endpoint, region_name="us-east-1", **keys)


@pytest.fixture
def bucket(s3):
    return s3.create_bucket(Bucket=uuid.uuid4().hex)


@pytest.fixture
def url(bucket):
    return f"s3://{bucket.name}/run"


def contents(bucket):
    return {item.key: item.e_tag for item in bucket.objects.all()}


def step(store, number):
    if store.problem is None:
        store.create({"name": "test"})
    block = store.blocks.write({"x": np.full(5, number)})
    store.commit({"number": number, "block": block})
    return block


def lease_from_elsewhere(bucket, seconds):
    holder = {"token": "t", "host": "elsewhere", "pids": "", "pid": 2**22 + 1, "seconds": seconds}
    bucket.put_object(Key=f"run/{LEASE}", Body=json.dumps({"attributes": {"lease": holder}}))


def test_a_resumed_run_equals_a_local_one_and_opens_with_xarray(bucket, url, endpoint, tmp_path):
    local = sb.barycenter(GRIDS, method="mam-full", tol=1e-12, max_iter=40, store=tmp_path / "run")
    assert sb.barycenter(GRIDS, method="mam-full", tol=1e-12, max_iter=20, store=url).iterations == 20
    for result in (sb.resume(url, max_iter=40), sb.open_run(url + "/")):
        assert (result.store, result.iterations) == (url, 40)
        assert (result.objective, result.lower_bound) == (local.objective, local.lower_bound)
        assert result.masses.tobytes() == local.masses.tobytes()
        assert result.points.tobytes() == local.points.tobytes()
    assert RunStore.reader(url).verify() == []
    assert not [key for key in contents(bucket) if "partial" in key]
    plain = S3Store(bucket.name, prefix="run/result", endpoint=endpoint, client_options={"allow_http": True})
    published = xr.open_zarr(zarr.storage.ObjectStore(plain, read_only=True), chunks=None)
    xr.testing.assert_equal(published, xr.open_zarr(tmp_path / "run/result", chunks=None))

    for key in contents(bucket):
        (tmp_path / "copy" / key).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "copy" / key).write_bytes(bucket.Object(key).get()["Body"].read())
    assert RunStore.reader(tmp_path / "copy/run").verify() == []


def test_dask_workers_use_the_store_and_the_commands_read_it(url, tmp_path):
    with local_client(2, set_as_default=True) as client:
        result = sb.barycenter(GRIDS, max_iter=3, store=url, client=client)
    assert result.masses.tobytes() == sb.barycenter(GRIDS, max_iter=3).masses.tobytes()

    def command(*words):
        line = [sys.executable, "-c", "from streambary.cli import main; main()", *words]
        return subprocess.run(line, cwd=tmp_path, capture_output=True, check=True).stdout

    assert json.loads(command("status", url, "--json"))["store"] == url
    command("export", url, "out.npz")
    assert os.listdir(tmp_path) == ["out.npz"]


def test_the_heartbeat_keeps_a_second_writer_out(url, monkeypatch):
    monkeypatch.setattr(lease, "SECONDS", 3.0)
    with RunStore.writer(url) as store:
        step(store, 1)
        time.sleep(3.2)
        assert RunStore.reader(url).writer_active()
        with pytest.raises(StoreError, match="Another run is writing"), RunStore.writer(url):
            pass
        assert b"dummy" not in pickle.dumps(store.blocks)
    assert not RunStore.reader(url).writer_active()


def test_of_two_writers_that_saw_a_free_lease_one_wins(url, monkeypatch):
    with RunStore.writer(url):
        pass
    free = Bucket.at(url).get(LEASE)
    with RunStore.writer(url), monkeypatch.context() as patch:
        patch.setattr(Bucket, "get", lambda self, key: free)
        with pytest.raises(StoreError, match="Another run"), lease.Lease(Bucket.at(url), LEASE).held(b""):
            pass


def test_a_dead_writer_on_this_host_clears_at_once(url):
    script = (
        "import os, sys; from streambary.store import RunStore\n"
        "with RunStore.writer(sys.argv[1]) as s: s.create({}); s.commit({'number': 1}); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script, url], check=True)
    assert b"lease" in bytes(Bucket.at(url).get(LEASE).data)
    with RunStore.writer(url) as store:
        assert store.latest() == {"number": 1}


def test_a_dead_writer_elsewhere_clears_when_its_lease_expires(bucket, url):
    with RunStore.writer(url) as store:
        step(store, 1)
    lease_from_elsewhere(bucket, 600)
    with pytest.raises(StoreError, match=r"elsewhere.*clears in"), RunStore.writer(url):
        pass
    lease_from_elsewhere(bucket, 0.2)
    time.sleep(0.3)
    with RunStore.writer(url) as store:
        step(store, 2)


def test_a_writer_that_lost_its_lease_changes_nothing(bucket, url):
    with RunStore.writer(url) as store:
        step(store, 1)
        step(store, 2)
        spare = store.blocks.write({"x": np.ones(2)})
        lease_from_elsewhere(bucket, 600)
        before = contents(bucket)
        for change in (
            lambda: store.commit({}),
            lambda: store.discard(spare),
            lambda: store.blocks.delete(spare),
            lambda: store.publish({}, {}),
            store.sweep,
        ):
            with pytest.raises(StoreWriteError, match="lost its lease"):
                change()
    assert contents(bucket).items() >= before.items()
    assert RunStore.reader(url).latest()["number"] == 2


def test_a_delayed_pointer_write_cannot_undo_a_successors_commit(bucket, url, monkeypatch):
    swap = Bucket.swap

    def delayed(self, key, data, tag):
        if key == POINTER:
            monkeypatch.setattr(Bucket, "swap", swap)
            bucket.Object(f"run/{LEASE}").delete()
            with RunStore.writer(url) as successor:
                step(successor, 3)
        return swap(self, key, data, tag)

    with RunStore.writer(url) as store:
        step(store, 1)
        monkeypatch.setattr(Bucket, "swap", delayed)
        with pytest.raises(StoreWriteError, match="another writer"):
            step(store, 2)
    assert RunStore.reader(url).latest()["number"] == 3


@pytest.mark.parametrize("body", [bytes(44), b"short", None])
def test_a_damaged_chunk_is_found_and_passed_over(bucket, url, body):
    with RunStore.writer(url) as store:
        step(store, 1)
        chunk = bucket.Object(f"run/blocks/{step(store, 2).name}/x/c.0")
    chunk.delete() if body is None else chunk.put(Body=body)
    (finding,) = RunStore.reader(url).verify()
    assert "x/c.0" in finding
    with pytest.warns(UserWarning, match="Falling back"):
        assert RunStore.reader(url).latest()["number"] == 1


@pytest.mark.parametrize("key", ["run", "run/notes.txt", "run/zarr.json", "run/blocks/a/b"])
def test_a_foreign_prefix_is_left_untouched(bucket, url, key):
    bucket.put_object(Key=key, Body=b"{}")
    before = contents(bucket)
    with pytest.raises(StoreError, match="not a streambary store"), RunStore.writer(url):
        pass
    with pytest.raises(StoreError, match="not a streambary store"):
        BlockStore(url).write({"x": np.ones(1)})
    assert contents(bucket) == before


@pytest.mark.parametrize("prefix", ["", "run", "a b/é%20#?.zarr"])
def test_old_blocks_go_and_neighbours_stay(bucket, prefix):
    if prefix:
        bucket.put_object(Key=f"{prefix}/", Body=b"")
        bucket.put_object(Key=f"{prefix}2/notes.txt", Body=b"mine")
    before = contents(bucket)
    with RunStore.writer(f"s3://{bucket.name}/{prefix}") as store:
        first, *_ = [step(store, number) for number in range(3)]
        store.sweep()
        assert store.verify() == []
    after = contents(bucket)
    assert after.items() >= before.items()
    assert f"{prefix}/{POINTER}".lstrip("/") in after
    assert not [key for key in after if first.name in key]


def test_a_missing_bucket_or_extra_is_named(url, monkeypatch):
    with pytest.raises(StoreError, match="no bucket 'absent'"):
        sb.barycenter(GRIDS, store="s3://absent/run")
    monkeypatch.setitem(sys.modules, "obstore.exceptions", None)
    with pytest.raises(StoreError, match=r"streambary\[s3\]"):
        sb.open_run(url)


def test_wrong_keys_are_named(url, monkeypatch):
    monkeypatch.setattr(settings, "INITIAL_NO_AUTH_ACTION_COUNT", 0)
    with pytest.raises(StoreError, match=r"refused access.*AWS_ACCESS_KEY_ID"):
        sb.open_run(url)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("AWS_SECRET_ACCESS_KEY", "", "no keys"),
        ("AWS_ACCESS_KEY_ID", "dummy\n", "line break"),
        ("AWS_ENDPOINT_URL", "127.0.0.1", "malformed"),
        ("AWS_TIMEOUT", "soon", "AWS_"),
    ],
)
def test_bad_settings_are_named(url, monkeypatch, name, value, message):
    monkeypatch.setenv(name, value)
    with pytest.raises(StoreError, match=message):
        sb.open_run(url)


@pytest.mark.parametrize("silent", [False, True])
def test_an_unreachable_endpoint_is_named(url, monkeypatch, silent):
    monkeypatch.setattr("streambary.store.bucket.FIRST_CONTACT", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        if silent:
            ours.listen()
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{ours.getsockname()[1]}")
        monkeypatch.setenv("AWS_TIMEOUT", "100ms")
        with pytest.raises(StoreError, match=r"cannot reach http://127\.0\.0\.1"):
            sb.open_run(url)


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("gs://bucket/run", "not this gs://"),
        ("s3://", "malformed"),
        ("s3://bucket/a/../b", "malformed"),
        ("s3://id:secret@bucket/run", "malformed"),
        (Path("s3://bucket/run"), "lost a slash"),
    ],
)
def test_bad_addresses_are_refused(address, message):
    with pytest.raises(StoreError, match=message):
        sb.barycenter(GRIDS, store=address)


@pytest.fixture
def faults(endpoint, monkeypatch):
    """A relay in front of the local server. `rule(method, path)` may name a fault for each request."""

    class Relay(http.server.BaseHTTPRequestHandler):
        rule = staticmethod(lambda method, path: None)

        def serve(self):
            body, fault = (
                self.rfile.read(int(self.headers.get("Content-Length", 0))),
                self.rule(self.command, self.path),
            )
            if fault == "stall":
                time.sleep(1.5)
                return
            if isinstance(fault, tuple):
                status, headers, data = fault[0], [], f"<Error><Code>{fault[1]}</Code></Error>".encode()
            else:
                upstream = http.client.HTTPConnection(endpoint.removeprefix("http://"))
                upstream.request(self.command, self.path, body, dict(self.headers))
                reply = upstream.getresponse()
                status, headers, data = reply.status, reply.getheaders(), reply.read()
                upstream.close()
            if fault != "lose the reply":
                self.send_response_only(status)
                for header in headers or [("Content-Length", len(data))]:
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(data[: len(data) // 2] if fault == "cut the reply" else data)

        do_GET = do_PUT = do_POST = do_HEAD = do_DELETE = serve

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Relay) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("AWS_TIMEOUT", "1s")
        yield Relay
        server.shutdown()


@pytest.mark.parametrize(
    ("method", "part", "fault"),
    [
        ("PUT", POINTER, "lose the reply"),
        ("PUT", LEASE, "lose the reply"),
        ("PUT", POINTER, (409, "ConditionalRequestConflict")),
        ("PUT", LEASE, (409, "ConditionalRequestConflict")),
        ("PUT", "checkpoints/0", (409, "ConditionalRequestConflict")),
        ("PUT", "c.0", (409, "OperationAborted")),
        ("POST", "delete", "stall"),
        ("PUT", "c.0", (400, "RequestTimeout")),
        ("GET", POINTER, "cut the reply"),
        ("HEAD", "", (503, "SlowDown")),
    ],
)
def test_one_fault_does_not_end_a_run(url, faults, method, part, fault):
    due = [fault]
    with RunStore.writer(url) as store:
        step(store, 1)
        faults.rule = staticmethod(
            lambda verb, path: due.pop() if due and verb == method and part in path else None
        )
        for number in (2, 3):
            step(store, number)
    assert not due and RunStore.reader(url).latest()["number"] == 3 and RunStore.reader(url).verify() == []


@pytest.mark.parametrize(("seconds", "survives"), [(300, True), (1000, False)])
def test_five_minutes_of_outage_are_ridden_out(url, faults, monkeypatch, seconds, survives):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

        def sleep(self, pause):
            self.now += pause

    monkeypatch.setattr("streambary.store.bucket.time", clock := Clock())
    with RunStore.writer(url) as store:
        step(store, 1)
        faults.rule = staticmethod(lambda *_: (503, "SlowDown") if clock.now < seconds else None)
        if survives:
            step(store, 2)
        else:
            with pytest.raises(PassingFault, match="once it is back"):
                step(store, 2)
    assert clock.now < 400
    clock.now = seconds
    assert RunStore.reader(url).latest()["number"] == 1 + survives
