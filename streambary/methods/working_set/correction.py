"""The smooth change of the row potentials that would make the plans' row sums agree.

A step carries news about one arc, so long waves in the potentials outlive a round. Adding δ to v^m moves
the plan's mass by J∇δ/2α, where J is how far the plan stretches the measure. So −∇·(pJ∇δ) = 2α(p − p^m) is
solved on a coarse background grid. This changes only the iterate, so the bounds stay proofs.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from streambary.engine.executor import Context, Executor
from streambary.kernels import arcs, poisson
from streambary.methods import constants as K
from streambary.methods.working_set.blocks import measures
from streambary.problem.block import Block
from streambary.problem.levels import Level, levels


@dataclass(frozen=True)
class Correction:
    """δ for each measure at the nodes of a grid with these axes."""

    axes: list[np.ndarray]
    nodes: np.ndarray
    points: np.ndarray

    def at_rows(self, block: Block) -> np.ndarray:
        places = _places(self.axes, self.points)
        return np.stack([poisson.sample(places, self.nodes[m]) for m in range(*block.span)])


def smooth_correction(run: Executor, state: Any, gain: float) -> Correction | None:
    """`run` is on the finest level. None if the measures are so few atoms across that steps do as well."""
    hierarchy = levels(run.problem)
    if state.depth + 2 >= len(hierarchy) or not (
        axes := _axes(hierarchy[state.depth], state.points, state.average)
    ):
        return None
    places, shape = _places(axes, state.points), tuple(map(len, axes))
    found = run.map(_survey, state.blocks, state.depth, state.points, places, state.average, axes)
    lack, conductance = map(np.concatenate, zip(*found, strict=True))
    strides, flat = np.array([shape[1] * shape[2], shape[2], 1]), (len(lack), -1)
    nodes = poisson.conjugate_gradients(
        conductance.reshape(len(lack), 3, -1),
        strides,
        lack.reshape(flat),
        run.problem.region is None,
        K.CG_ACCURACY,
        K.CG_PASSES * max(shape),
    )
    return Correction(axes, gain * _blurred(nodes.reshape(-1, *shape)), state.points)


def _axes(level: Level, points: np.ndarray, masses: np.ndarray) -> list[np.ndarray] | None:
    sample, step = slice(None, None, 1 + len(points) // K.SAMPLED_ROWS), K.NODE_STEP[points.shape[1]]
    points, masses = points[sample], masses[sample]
    extent = np.array([np.ptp(_quantiles(x, masses, np.array([K.TAIL, 1 - K.TAIL]))) for x in points.T])
    counts = np.maximum(extent / (step * level.spacing**0.5), 1) if level.spacing else np.ones(1)
    wide = int(np.count_nonzero(counts > 1))
    most = min(K.MOST_NODES, K.NODE_SURPLUS * level.problem.sizes.mean() / step**wide)
    counts = np.maximum(counts * min(1.0, float(most / counts.prod())) ** (1 / max(wide, 1)), 1)
    if counts.max() < K.LEAST_NODES:
        return None
    axes = [np.zeros(1)] * 3
    for k in np.flatnonzero(counts > 1):
        # Halfway between even steps and even masses, so that neither tails nor outliers take the nodes.
        x, inner = (
            points[:, k],
            _quantiles(points[:, k], masses, np.linspace(K.TAIL, 1 - K.TAIL, int(counts[k]) + 1)),
        )
        inner = (inner + np.linspace(inner[0], inner[-1], len(inner))) / 2
        beyond = np.ptp(inner) / (len(inner) - 1) * np.cumsum(K.TAIL_GROWTH ** np.arange(K.TAIL_NODES))
        low, high = inner[0] - beyond, inner[-1] + beyond
        axes[k] = np.concatenate(
            [low[low > x.min() - beyond[0] / 2][::-1], inner, high[high < x.max() + beyond[0] / 2]]
        )
    return axes


def _quantiles(x: np.ndarray, masses: np.ndarray, levels: np.ndarray) -> np.ndarray:
    order = np.argsort(x, kind="stable")
    running = np.cumsum(masses[order])
    return x[order[np.searchsorted(running, levels * running[-1])]]


def _places(axes: list[np.ndarray], points: np.ndarray) -> np.ndarray:
    """Each point's place among the nodes, along three axes."""
    places = np.zeros((len(points), 3))
    for k, x in enumerate(points.T):
        places[:, k] = np.interp(x, axes[k], np.arange(len(axes[k])))
    return places


def _survey(
    context: Context,
    settled: Any,
    depth: int,
    points: np.ndarray,
    places: np.ndarray,
    p: np.ndarray,
    axes: list[np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """For each measure, p − p^m at the nodes, and their conductance to the next along each axis."""
    level, above = levels(context.problem)[depth : depth + 2]
    block, shape = Block(level.problem, settled.span), tuple(map(len, axes))
    lack, mass = np.zeros((block.count, *shape)), np.zeros((block.count, 3, *shape))
    blur = level.spacing / 12  # The variance within a cell.
    for m, parts in enumerate(measures(level.problem, settled)):
        sums = np.zeros((1, len(p)))
        for part, own in parts:
            plan, cluster = (own["ptr"], own["row"], own["plan"]), above.parent[level.parent[part.columns]]
            arcs.row_sums(*plan, part.owner, sums)
            poisson.conductivity(*plan, part.atoms, cluster, points, places, blur, mass[m])
        poisson.deposit(places, p * (sums.sum() / p.sum()) - sums[0], lack[m])
    mass, conductance = _blurred(mass), np.zeros_like(mass)
    mass += K.FLOOR / np.prod(shape)
    for k, axis in enumerate(axes):
        line = np.moveaxis(mass[:, k], k + 1, -1)
        np.moveaxis(conductance[:, k], k + 1, -1)[..., :-1] = (
            (line[..., 1:] + line[..., :-1]) / 2 / np.diff(axis) ** 2
        )
    return _blurred(lack), conductance / (2 * block.weights[:, None, None, None, None])


def _blurred(nodes: np.ndarray) -> np.ndarray:
    """Along each of the last three axes, by a variance of BLUR nodes. The sum stays."""
    nodes = nodes.copy()
    for _ in range(round(2 * K.BLUR)):
        for k in (-3, -2, -1):
            line = np.moveaxis(nodes, k, 0)
            flux = np.diff(line, axis=0) / 4
            line[:-1] += flux
            line[1:] -= flux
    return nodes
