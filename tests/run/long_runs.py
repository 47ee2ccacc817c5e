"""What the tests of kills, signals, damage and resuming share."""

import os

import numpy as np
import pytest
from typer.testing import CliRunner

import streambary as sb
from streambary.cli import app
from streambary.engine.executor import Executor
from streambary.store import RunStore

IMAGES = sb.datasets.nested_ellipses(4, 12, seed=2)
METHODS = pytest.mark.parametrize("method", ["mam", "mam-full"])


def bits(result):
    arrays = (result.points, result.masses, result.plan(1).toarray())
    figures = (result.status, result.iterations, result.objective, result.lower_bound)
    return *figures, *(array.tobytes() for array in arrays)


def command(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


def images_in(folder):
    np.save(folder / "images.npy", IMAGES)
    return folder / "images.npy"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_intact(store):
    assert RunStore.reader(store).verify() == []
    assert not list(store.rglob("*.partial"))


def stream(monkeypatch):
    monkeypatch.setattr(Executor, "_shortfall", lambda self: 1 << 40)


def skip_flushes(monkeypatch):
    """Hundreds of runs need not wait for the disk."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
