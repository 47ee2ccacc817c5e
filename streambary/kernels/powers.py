"""The cost ‖x‖^p in up to three dimensions, and a bound on it over a box from its tangent plane."""

from typing import Any, NamedTuple

import numpy as np

from streambary.kernels.jit import inlined, kernel, uncounted
from streambary.kernels.lanes import higher, if_above, lower, magnitude, power, root, splat
from streambary.kernels.nearest import ROUNDING

# Whole and half powers up to this one are products, which are many times quicker than a call of pow.
MOST_FACTORS = 8


class Form(NamedTuple):
    """The power p of the Euclidean norm, or of the cityblock one."""

    p: float
    is_euclidean: bool


@inlined
def between(rows: np.ndarray, r: int, atoms: np.ndarray, s: int, form: Form) -> float:
    total = 0.0
    for j in range(rows.shape[1]):
        step = rows[r, j] - atoms[s, j]
        total += step * step if form.is_euclidean else abs(step)
    exponent = form.p / 2 if form.is_euclidean else form.p
    return total if exponent == 1 else np.sqrt(total) if exponent == 0.5 else total**exponent


@kernel
def costs(rows: np.ndarray, row: np.ndarray, atoms: np.ndarray, atom: np.ndarray, form: Form) -> np.ndarray:
    """Of each listed arc, before its weight."""
    found = np.empty(len(row))
    for e in range(len(row)):
        found[e] = between(rows, row[e], atoms, atom[e], form)
    return found


@uncounted
def _norm(like: np.ndarray, x: Any, y: Any, z: Any, form: Form) -> tuple[Any, Any]:
    """Also its power p − 1."""
    norm = root(x * x + y * y + z * z) if form.is_euclidean else magnitude(x) + magnitude(y) + magnitude(z)
    halves = int(2 * min(form.p, MOST_FACTORS))
    if halves != 2 * form.p:
        return norm, power(norm, splat(like, form.p - 1))
    rest = root(norm) if halves & 1 else splat(like, 1)
    for _ in range(1, halves >> 1):
        rest = rest * norm
    return norm, rest


@uncounted
def cost(like: np.ndarray, x: Any, y: Any, z: Any, form: Form) -> Any:
    norm, rest = _norm(like, x, y, z, form)
    return norm * rest


@kernel
def aim(nodes: np.ndarray, form: Form) -> None:
    """Give each node the way along which the cost rises as its plane does. Any way gives a valid bound."""
    for node in nodes if form.p > 1 else nodes[:0]:
        slope = np.sqrt(node[6] ** 2 + node[7] ** 2 + node[8] ** 2)
        stretch = (2 * slope / form.p) ** (1 / (form.p - 1)) / slope
        for axis in range(3 if np.isfinite(stretch) else 0):
            node[10 + axis] = stretch * node[6 + axis]


@uncounted
def _to_box(own: np.ndarray, x: Any, axis: int) -> tuple[Any, Any]:
    """The way to x from the node's centre, and from the point in its box at which the tangent is taken."""
    x, half = x - splat(own, own[axis]), own[3 + axis]
    return x, x - lower(higher(x + splat(own, own[10 + axis]), splat(own, -half)), splat(own, half))


@uncounted
def _tangent(own: np.ndarray, axis: int, ways: tuple[Any, Any], norm: Any, steepness: Any, form: Form) -> Any:
    """One axis's share of the least that the tangent plane is above the node's, within the box."""
    (x, way), zero, slope = ways, splat(own, 0), splat(own, 2 * own[6 + axis])
    if form.is_euclidean:
        rise = if_above(norm, zero, steepness * way / norm, zero)
    else:
        level = lower(higher(zero - slope, zero - steepness), steepness)
        rise = if_above(way, zero, steepness, if_above(zero, way, zero - steepness, level))
    half = splat(own, own[3 + axis])
    return (
        rise * x - half * magnitude(rise + slope) - splat(own, ROUNDING) * steepness * (magnitude(x) + half)
    )


@uncounted
def floor(own: np.ndarray, x: Any, y: Any, z: Any, form: Form) -> Any:
    """At most the cost less the plane's rise, from these points to any in a node. The cost is convex."""
    a, b, c = _to_box(own, x, 0), _to_box(own, y, 1), _to_box(own, z, 2)
    norm, rest = _norm(own, a[1], b[1], c[1], form)
    steepness = splat(own, form.p) * rest
    found = _tangent(own, 0, a, norm, steepness, form) + _tangent(own, 1, b, norm, steepness, form)
    found = found + _tangent(own, 2, c, norm, steepness, form)
    return found - splat(own, (form.p - 1) * (1 + form.p * ROUNDING)) * norm * rest


@kernel
def _slopes(x: float, y: np.ndarray, weights: np.ndarray, p: float) -> tuple[float, float, float]:
    """Over p: the derivative of Σ weights·|x − y|^p, the sum of its terms' sizes, and the second one."""
    slope = size = bend = 0.0
    for m in range(len(y)):
        way = abs(x - y[m])
        if way:
            pull = weights[m] * way ** (p - 1)
            slope += pull if x > y[m] else -pull
            size += pull
            bend += (p - 1) * pull / way
    return slope, size, bend


@kernel
def centres(tuples: np.ndarray, weights: np.ndarray, p: float, error: float) -> tuple[np.ndarray, np.ndarray]:
    """For each line y of `tuples`, the x with the least Σ weights·|x − y|^p, for p > 1, and what it may lose.

    It takes Newton's steps while those stay in the bracket and halve, and bisects otherwise.
    `error` is the relative one of a weighted cost.
    """
    found, losses = np.empty(len(tuples)), np.empty(len(tuples))
    for k in range(len(tuples)):
        y = tuples[k]
        low, high = y.min(), y.max()
        found[k], width, last = min(max((weights * y).sum(), low), high), high - low, np.inf
        while last:
            x = found[k]
            slope, size, bend = _slopes(x, y, weights, p)
            low, high = (low, x) if slope > 0 else (x, high)
            # The cost lies above its tangent at x, and rounding may have put the bracket on the wrong side.
            losses[k] = p * (abs(slope) * (high - low) + 3 * error * size * width)
            new = x - slope / bend
            if not (low < new < high and abs(new - x) < last / 2):
                new = low + (high - low) / 2
            if abs(slope) > error * size and low < new < high:
                found[k] = new
            last = abs(found[k] - x)
    return found, losses
