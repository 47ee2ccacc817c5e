"""Generated inputs for demos, tests and benchmarks. The same seed gives the same data."""

from collections.abc import Callable

import numpy as np

from streambary.problem.checks import whole
from streambary.problem.measure import Measure

# Polylines of (down, across) in the unit square. Their lengths differ, and so do the letters' masses.
_M = [(1, 0), (0, 0), (0.6, 0.5), (0, 1), (1, 1)]
_A = [(1, 0), (0, 0.5), (1, 1), (0.6, 0.8), (0.6, 0.2)]


def nested_ellipses(count: int = 10, size: int = 60, seed: int = 0) -> np.ndarray:
    """A (count, size, size) stack of images of mass 1, each a thin ellipse inside another.

    They follow the benchmark of Cuturi and Doucet (2014). At size 60 an image has about 160 pixels.
    """
    count, size = whole(count, "count"), whole(size, "size", least=12)
    rng = np.random.default_rng(whole(seed, "seed", least=0))
    images = np.zeros((count, size, size))
    for image in images:
        outer = rng.uniform(0.24, 0.42, 2) * (size - 1)
        centre = rng.uniform(outer + 0.5, size - 1.5 - outer)
        # Each ring keeps about the same share of the mass, so little of it has to cross between them.
        inner = outer * (0.47 + rng.uniform(-0.08, 0.08) * np.array([1, -1]))
        offset = outer * rng.uniform(-0.15, 0.15, 2)
        image[_outline(size, centre, outer) | _outline(size, centre + offset, inner)] = 1
    return images / images.sum(axis=(1, 2), keepdims=True)


def point_clouds(count: int = 10, atoms: int = 20, dimension: int = 2, seed: int = 0) -> list[Measure]:
    """Stretched and shifted Gaussian clouds on no grid, with uneven masses that add up to 1."""
    count, atoms, dimension = whole(count, "count"), whole(atoms, "atoms"), whole(dimension, "dimension")
    rng = np.random.default_rng(whole(seed, "seed", least=0))
    clouds = []
    for m in range(count):
        centre, spread = rng.uniform(-1, 1, dimension), rng.uniform(0.2, 0.6, dimension)
        points = rng.normal(centre, spread, (atoms, dimension))
        clouds.append(Measure(points, rng.dirichlet(np.full(atoms, 4.0)), name=f"cloud {m}"))
    return clouds


def blobs(count: int = 10, size: int = 28, seed: int = 0) -> np.ndarray:
    """A (count, size, size) stack of grey strokes of mass 1, like handwritten threes."""
    count, size = whole(count, "count"), whole(size, "size", least=8)
    rng = np.random.default_rng(whole(seed, "seed", least=0))
    # Two cubic Bézier bows, as (down, across) from the middle, in units of the image's side.
    knots = np.array([[-26, -15], [-40, 18], [-6, 26], [-2, -5], [0, 32], [40, 20], [25, -18]]) / 100
    t = np.linspace(0, 1, 60)[:, None]
    bezier = np.hstack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3])
    pixels = np.moveaxis(np.indices((size, size)), 0, -1)
    images = np.empty((count, size, size))
    for image in images:
        slant = np.eye(2) + rng.normal(0, 0.08, (2, 2))
        hand = (knots + rng.normal(0, 0.025, knots.shape)) @ slant + rng.normal(0, 0.025, 2)
        stroke = (np.vstack([bezier @ hand[:4], bezier @ hand[3:]]) + 0.5) * (size - 1)
        distance = np.linalg.norm(pixels[:, :, None] - stroke, axis=-1).min(axis=-1)
        image[:] = np.clip(rng.uniform(0.03, 0.05) * size + 0.7 - distance, 0, 1)
    return images / images.sum(axis=(1, 2), keepdims=True)


def shells(
    count: int = 10, size: int = 256, dimension: int = 2, atoms: int = 5000, seed: int = 0
) -> np.ndarray:
    """A stack of images or volumes, each a thick, tilted ellipsoid's skin with about `atoms` cells."""
    count, size, dimension = (
        whole(count, "count"),
        whole(size, "size", least=4),
        whole(dimension, "dimension"),
    )
    atoms, rng = whole(atoms, "atoms", least=10), np.random.default_rng(whole(seed, "seed", least=0))
    cells = np.moveaxis(np.indices((size,) * dimension), 0, -1) / (size - 1)
    stack = np.empty((count, *cells.shape[:-1]))
    for grid in stack:
        turn = np.linalg.qr(rng.normal(size=(dimension, dimension)))[0]
        turned = (cells - rng.uniform(0.45, 0.55, dimension)) @ turn / rng.uniform(0.2, 0.4, dimension)
        off = np.abs(np.linalg.norm(turned, axis=-1) - 1)
        width = np.sort(off.ravel())[min(int(atoms * rng.uniform(0.9, 1.1)), off.size - 1)]
        grid[:] = np.where(off < width, 1.2 - off / width, 0)
    return stack


def textures(count: int = 4, size: int = 256, dimension: int = 2, seed: int = 0) -> np.ndarray:
    """A stack of dense images or volumes, each a tilted, solid ellipsoid with a grain at several scales."""
    from scipy.ndimage import gaussian_filter

    count, size = whole(count, "count"), whole(size, "size", least=4)
    shape, rng = (size,) * whole(dimension, "dimension"), np.random.default_rng(whole(seed, "seed", least=0))
    cells = np.moveaxis(np.indices(shape), 0, -1) / (size - 1)
    stack = np.empty((count, *shape))
    for grid in stack:
        turn = np.linalg.qr(rng.normal(size=(dimension, dimension)))[0]
        turned = (cells - rng.uniform(0.47, 0.53, dimension)) @ turn / rng.uniform(0.33, 0.55, dimension)
        layers = [gaussian_filter(rng.normal(size=shape), size / parts) for parts in (12, 48)]
        grain = sum(
            share * (layer - layer.mean()) / layer.std()
            for share, layer in zip((0.5, 0.3), layers, strict=True)
        )
        grid[:] = np.where(np.linalg.norm(turned, axis=-1) < 1, np.exp(grain), 0)
    return stack


def quadrant_ellipses(count: int = 10, size: int = 40, seed: int = 0) -> np.ndarray:
    """A (count, size, size) stack with nested ellipses, each of mass 1, in one to three quadrants.

    The top right stays empty. They follow the unbalanced test in section 6.4 of the MAM paper.
    """
    count, size = whole(count, "count"), whole(size, "size", least=24)
    rng = np.random.default_rng(whole(seed, "seed", least=0))
    half, images = size // 2, np.zeros((count, size, size))
    corners = np.array([(0, 0), (size - half, 0), (size - half, size - half)])
    for image in images:
        chosen = rng.permutation(corners)[: rng.integers(1, 4)]
        tiles = nested_ellipses(len(chosen), half, int(rng.integers(2**32)))
        for (down, across), tile in zip(chosen, tiles, strict=True):
            image[down : down + half, across : across + half] = tile
    return images


def letters(count: int = 6, size: int = 28, seed: int = 0) -> np.ndarray:
    """A (count, size, size) stack with some of M, A and M, each in its own corner. Their mean mass is 1."""
    count, size = whole(count, "count"), whole(size, "size", least=8)
    rng = np.random.default_rng(whole(seed, "seed", least=0))
    pixels = np.moveaxis(np.indices((size, size)), 0, -1)
    images = np.zeros((count, size, size))
    places = [(_M, (0.25, 0.25)), (_A, (0.75, 0.25)), (_M, (0.75, 0.75))]
    for image in images:
        for shape, centre in (places[k] for k in rng.permutation(3)[: rng.integers(1, 4)]):
            knots = (np.array(shape) - 0.5) * rng.uniform(0.3, 0.36) + centre + rng.uniform(-0.02, 0.02, 2)
            stroke = np.linspace(knots[:-1], knots[1:], size).reshape(-1, 2) * (size - 1)
            distance = np.linalg.norm(pixels[:, :, None] - stroke, axis=-1).min(axis=-1)
            image += np.clip(0.01 * size + 0.6 - distance, 0, 1)
    return images * count / images.sum()


GENERATORS: dict[str, Callable[..., np.ndarray | list[Measure]]] = {
    "nested_ellipses": nested_ellipses,
    "quadrant_ellipses": quadrant_ellipses,
    "digits": blobs,
    "letters": letters,
    "shells": shells,
    "textures": textures,
    "point_clouds": point_clouds,
}


def _outline(size: int, centre: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """The pixels inside an ellipse that touch its outside: a closed curve one pixel thick."""
    down, across = np.ogrid[-1 : size + 1, -1 : size + 1]
    inside = ((down - centre[0]) / radii[0]) ** 2 + ((across - centre[1]) / radii[1]) ** 2 <= 1
    buried = inside[:-2, 1:-1] & inside[2:, 1:-1] & inside[1:-1, :-2] & inside[1:-1, 2:]
    return inside[1:-1, 1:-1] & ~buried


def fields(points: np.ndarray, count: int = 8, seed: int = 0) -> np.ndarray:
    """(count, R) smooth maps with no zeros over some unit vectors: three bumps each, on a floor."""
    rng = np.random.default_rng(whole(seed, "seed", least=0))
    centres = rng.normal(size=(3, 3)) + 0.4 * rng.normal(size=(whole(count, "count"), 3, 3))
    centres /= np.linalg.norm(centres, axis=2, keepdims=True)
    sharpness, heights = rng.uniform(4, 20, (count, 3, 1)), rng.uniform(0.5, 1, (count, 3, 1))
    return 0.05 + (heights * np.exp(sharpness * (centres @ points.T - 1))).sum(axis=1)
