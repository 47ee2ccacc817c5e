"""A weighted Poisson problem on a background grid of three axes, and values carried to and from it."""

import numpy as np

from streambary.kernels.jit import kernel, vectorized

# Its multiples fill the unit interval evenly.
GOLDEN = 0.6180339887498949


@kernel
def deposit(places: np.ndarray, values: np.ndarray, nodes: np.ndarray) -> None:
    """Share each value linearly among the nodes around its place, which counts nodes along each axis."""
    for r in range(len(values)):
        i, j, k = int(places[r, 0]), int(places[r, 1]), int(places[r, 2])
        x, y, z = places[r, 0] - i, places[r, 1] - j, places[r, 2] - k
        for a in range(1 + (x > 0)):
            for b in range(1 + (y > 0)):
                for c in range(1 + (z > 0)):
                    share = (x if a else 1 - x) * (y if b else 1 - y) * (z if c else 1 - z)
                    nodes[i + a, j + b, k + c] += share * values[r]


@kernel
def sample(places: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The transpose of `deposit`."""
    values = np.zeros(len(places))
    for r in range(len(values)):
        i, j, k = int(places[r, 0]), int(places[r, 1]), int(places[r, 2])
        x, y, z = places[r, 0] - i, places[r, 1] - j, places[r, 2] - k
        for a in range(1 + (x > 0)):
            for b in range(1 + (y > 0)):
                for c in range(1 + (z > 0)):
                    share = (x if a else 1 - x) * (y if b else 1 - y) * (z if c else 1 - z)
                    values[r] += share * nodes[i + a, j + b, k + c]
    return values


@kernel
def conductivity(
    ptr: np.ndarray,
    row: np.ndarray,
    plan: np.ndarray,
    atoms: np.ndarray,
    cluster: np.ndarray,
    points: np.ndarray,
    places: np.ndarray,
    blur: float,
    nodes: np.ndarray,
) -> None:
    """Add to nodes[k] the plan's mass times its stretch along axis k: the rows' spread over the atoms'.

    Spreads are taken within clusters of atoms, and have `blur` added to their squares. An arc's mass is put
    somewhere between its row and its cluster's middle, so that a tear which a cluster spans conducts too.
    """
    d, base = points.shape[1], cluster.min()
    moments = np.zeros((cluster.max() - base + 1, d, 8))
    for s in range(len(atoms)):
        c = cluster[s] - base
        for e in range(ptr[s], ptr[s + 1]):
            for k in range(d if plan[e] > 0 else 0):
                if moments[c, k, 0] == 0:
                    moments[c, k, 6], moments[c, k, 7] = points[row[e], k], atoms[s, k]
                x, y = points[row[e], k] - moments[c, k, 6], atoms[s, k] - moments[c, k, 7]
                moments[c, k, 0] += plan[e]
                moments[c, k, 1] += plan[e] * x
                moments[c, k, 2] += plan[e] * x * x
                moments[c, k, 3] += plan[e] * y
                moments[c, k, 4] += plan[e] * y * y
                moments[c, k, 5] += plan[e] * places[row[e], k]
    for own in moments.reshape(-1, 8):
        if own[0] > 0:
            rows, spread = own[2] / own[0] - (own[1] / own[0]) ** 2, own[4] / own[0] - (own[3] / own[0]) ** 2
            own[1], own[5] = np.sqrt((max(rows, 0.0) + blur) / (max(spread, 0.0) + blur)), own[5] / own[0]
    node, share = np.zeros(3, np.int64), 0.0
    for s in range(len(atoms)):
        c = cluster[s] - base
        for e in range(ptr[s], ptr[s + 1]):
            if plan[e] > 0:
                share += GOLDEN - (share + GOLDEN >= 1)
                for k in range(d):
                    node[k] = int(places[row[e], k] + share * (moments[c, k, 5] - places[row[e], k]) + 0.5)
                for k in range(d):
                    nodes[k, node[0], node[1], node[2]] += plan[e] * moments[c, k, 1]


@vectorized
def conjugate_gradients(
    conductance: np.ndarray,
    strides: np.ndarray,
    source: np.ndarray,
    coupled: bool,
    accuracy: float,
    most: int,
) -> np.ndarray:
    """x with L_m x[m] = source[m], where conductance[m, k, i] joins the nodes i and i + strides[k].

    If `coupled`, Σ_m x[m] = 0, and the sources are met up to a term common to all m.
    """
    count, n = source.shape
    x, rest, way, image = np.zeros((count, n)), source.copy(), np.zeros((count, n)), np.empty((count, n))
    degree, common = np.zeros((count, n)), np.zeros(n)
    for m in range(count):
        for k in range(len(strides)):
            for i in range(n - strides[k]):
                degree[m, i] += conductance[m, k, i]
                degree[m, i + strides[k]] += conductance[m, k, i]
    inverse = 1 / degree
    total, first, before = inverse.sum(axis=0), 0.0, 0.0
    for attempt in range(most):
        common[:], size = 0.0, 0.0
        for m in range(count if coupled else 0):
            for i in range(n):
                common[i] += rest[m, i] * inverse[m, i]
        common /= total
        for m in range(count):
            for i in range(n):
                rest[m, i] -= common[i]
                size += rest[m, i] * rest[m, i] * inverse[m, i]
        first = first if attempt else size
        if size <= accuracy**2 * first:
            break
        keep, before, curvature = size / before if attempt else 0.0, size, 0.0
        for m in range(count):
            here, out = way[m], image[m]
            for i in range(n):
                here[i] = rest[m, i] * inverse[m, i] + keep * here[i]
                out[i] = degree[m, i] * here[i]
            for k in range(len(strides)):
                links, upper, pushed = conductance[m, k], here[strides[k] :], out[strides[k] :]
                for i in range(len(upper)):
                    out[i] -= links[i] * upper[i]
                for i in range(len(upper)):
                    pushed[i] -= links[i] * here[i]
            for i in range(n):
                curvature += here[i] * out[i]
        if not curvature > 0:
            break
        for m in range(count):
            for i in range(n):
                x[m, i] += size / curvature * way[m, i]
                rest[m, i] -= size / curvature * image[m, i]
    return x
