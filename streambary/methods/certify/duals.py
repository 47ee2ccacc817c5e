"""An earlier import path, kept for released programs."""

from typing import Any

import numpy as np

from streambary.engine.executor import Executor
from streambary.methods.pricing import listed
from streambary.methods.pricing.listed import (
    balanced,
    price_floor,
    proven,
    row_potentials,
    total_price,
    whole_bound,
)
from streambary.problem.division import Division, split
from streambary.store.refs import Ref

__all__ = [
    "balanced",
    "by_block",
    "listed_bound",
    "price_floor",
    "proven",
    "row_potentials",
    "total_price",
    "whole_bound",
]


def by_block(run: Executor, bounds: list[int], f: np.ndarray) -> list[Ref]:
    return [run.put(f=own) for _, own in split(run.problem, bounds, f)]


def listed_bound(run: Executor, division: Division, f: list[Ref], drift: np.ndarray | None = None) -> Any:
    return listed.listed_bound(run, division.bounds, np.concatenate([own.load()["f"] for own in f]), drift)
