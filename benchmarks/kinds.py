"""Generated problems of the kinds that people average, with 10,000 to 200,000 atoms each.

A kind is a function from a random generator to measures and options. Its docstring says what it stands for.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter, map_coordinates

import streambary as sb

Problem = tuple[Any, dict[str, Any]]
KINDS: dict[str, Callable[[Generator], Problem]] = {}
GRID = {"support": "input"}


def kind(make: Callable[[Generator], Problem]) -> Callable[[Generator], Problem]:
    KINDS[make.__name__] = make
    return make


def waves(random: Generator, shape: tuple[int, ...], length: float) -> np.ndarray:
    """A random field of variance 1, which is smooth over `length` cells."""
    values = gaussian_filter(random.standard_normal(shape), length)
    return (values - values.mean()) / values.std()


def scene(random: Generator, *shape: int) -> np.ndarray:
    """Bright and dark regions with sharp edges, and a grain."""
    regions = np.sign(waves(random, shape, shape[0] / 10))
    return np.exp(0.6 * regions + 0.3 * waves(random, shape, 1.5))


def bent(random: Generator, picture: np.ndarray, cells: float, count: int) -> np.ndarray:
    """Copies in which each place has moved smoothly by about so many cells along each axis."""
    shape, places = picture.shape, np.indices(picture.shape)
    moves = ([cells * waves(random, shape, shape[0] / 6) for _ in shape] for _ in range(count))
    return np.array([map_coordinates(picture, places + move, order=1, mode="reflect") for move in moves])


def free(clouds: Iterable[np.ndarray], **options: Any) -> Problem:
    return [sb.Measure(points) for points in clouds], options


def mixture(random: Generator, centres: np.ndarray, width: float, size: int) -> np.ndarray:
    """Each call gives the clusters other shares."""
    counts = random.multinomial(size, random.dirichlet(np.full(len(centres), 15.0)))
    return random.normal(np.repeat(centres, counts, axis=0), width)


# Measures that resemble each other.


@kind
def exposures(random: Generator) -> Problem:
    """One scene under shot noise."""
    return random.poisson(2000 * scene(random, 120, 140), (5, 120, 140)), GRID


@kind
def exposures_free(random: Generator) -> Problem:
    """The same, smaller, with free support."""
    return random.poisson(500 * scene(random, 60, 70), (3, 60, 70)), {}


@kind
def aligned(random: Generator) -> Problem:
    """Images that registration has left a fraction of a pixel apart."""
    return bent(random, scene(random, 150, 150), 0.4, 4), GRID


@kind
def bent_free(random: Generator) -> Problem:
    """Images a few pixels apart, with free support."""
    return bent(random, scene(random, 90, 90), 2.5, 3), {}


@kind
def volumes(random: Generator) -> Problem:
    """Scans of one subject."""
    return bent(random, scene(random, 32, 32, 32), 0.5, 4), GRID


@kind
def forecasts(random: Generator) -> Problem:
    """Members of an ensemble, which differ by a per cent."""
    return 100 + 5 * waves(random, (80, 120), 15) + [waves(random, (80, 120), 4) for _ in range(8)], GRID


@kind
def portraits(random: Generator) -> Problem:
    """Many small images of one motif, with free support."""
    return bent(random, scene(random, 20, 20), 1.2, 40), {}


@kind
def chains(random: Generator) -> Problem:
    """Samples of one curved posterior."""
    x, y = random.standard_normal((2, 4, 6000))
    return free(np.stack([x, 0.6 * y + 0.4 * x**2], axis=-1))


@kind
def chains_3d(random: Generator) -> Problem:
    """Samples of one skewed posterior in three dimensions."""
    return free(random.gamma(4.0, size=(3, 4000, 3)))


@kind
def landmarks(random: Generator) -> Problem:
    """One set of points, measured several times."""
    return free(random.normal(random.random((6000, 2)), 0.004, (5, 6000, 2)))


@kind
def shifted(random: Generator) -> Problem:
    """One cloud in several places, which leaves the plans wholly degenerate."""
    return free(random.standard_normal((8000, 2)) + random.normal(0, 0.1, (4, 1, 2)))


@kind
def segmentations(random: Generator) -> Problem:
    """Masks of zeros and ones that differ only along their edges."""
    return 1.0 * (bent(random, waves(random, (160, 160), 14), 1.5, 6) > 0.2), GRID


@kind
def stripes(random: Generator) -> Problem:
    """Gratings out of phase, where mass may as well go either way."""
    down, across = np.indices((128, 128))
    return 1.02 + np.sin(0.5 * down + 0.2 * across + random.uniform(0, 2 * np.pi, (4, 1, 1))), GRID


@kind
def globes(random: Generator) -> Problem:
    """Similar fields on the sphere."""
    fields = bent(random, scene(random, 45, 90), 1.5, 4) * np.cos(np.radians(np.arange(-88, 90, 4)))[:, None]
    return [sb.Measure.from_grid(field, 4, (-88, 0)) for field in fields], GRID | {"cost": "sphere"}


# Uneven measures.


@kind
def populations(random: Generator) -> Problem:
    """A few far clusters of unequal shares."""
    centres = random.uniform(0, 50, (5, 2))
    return free(mixture(random, centres, 1.0, 8000) for _ in range(4))


@kind
def villages(random: Generator) -> Problem:
    """Many tight clusters of unequal shares."""
    centres = random.uniform(0, 50, (40, 2))
    return free(mixture(random, centres, 0.3, 6000) for _ in range(4))


@kind
def tails(random: Generator) -> Problem:
    """Log-normal coordinates."""
    return free(random.lognormal(0, 1.2, (4, 8000, 2)))


@kind
def outliers(random: Generator) -> Problem:
    """One point in 500 is a hundred times too far out."""
    return free(random.standard_normal((4, 8000, 2)) * np.where(random.random((4, 8000, 1)) < 0.002, 100, 1))


@kind
def flights(random: Generator) -> Problem:
    """Tracks with rare long jumps, which cluster at every scale."""
    steps = random.standard_normal((4, 8000, 2)) * random.pareto(1.5, (4, 8000, 1))
    return free(steps.cumsum(axis=1))


@kind
def spirals(random: Generator) -> Problem:
    """Points along curves."""
    turn = random.uniform(1, 12, (4, 6000))
    angle = turn + random.normal(0, 0.3, (4, 1))
    return free(random.normal(np.stack([turn * np.cos(angle), turn * np.sin(angle)], axis=-1), 0.02))


@kind
def tori(random: Generator) -> Problem:
    """Points on surfaces."""
    around, through = random.uniform(0, 2 * np.pi, (2, 3, 7000))
    tube = random.uniform(0.2, 0.5, (3, 1))
    radius = 1 + tube * np.cos(through)
    return free(np.stack([radius * np.cos(around), radius * np.sin(around), tube * np.sin(through)], axis=-1))


@kind
def needles(random: Generator) -> Problem:
    """Coordinates whose units differ a hundredfold."""
    return free(random.standard_normal((4, 6000, 2)) * [100, 1])


@kind
def unequal_sizes(random: Generator) -> Problem:
    """Samples of 30 to 30,000 points."""
    return free(random.standard_normal((size, 2)) for size in (30, 300, 3000, 30_000))


@kind
def unequal_weights(random: Generator) -> Problem:
    """One measure counts a thousand times as much as the last."""
    return free(random.random((4, 6000, 2)), weights=[1000, 100, 10, 1])


@kind
def incomes(random: Generator) -> Problem:
    """Points whose masses span four orders of magnitude."""
    masses = random.lognormal(0, 2, (4, 6000))
    return [sb.Measure(random.random((6000, 2)), own / own.sum()) for own in masses], {}


@kind
def ratings(random: Generator) -> Problem:
    """Rounded values in three dimensions, with many ties."""
    return free(np.rint(random.normal(random.normal(0, 1, (4, 1, 3)), 4, (4, 10_000, 3))))


@kind
def stations(random: Generator) -> Problem:
    """Clouds, with a scattered list of points for the support."""
    return free(random.standard_normal((5, 8000, 2)), support=random.normal(0, 1.2, (5000, 2)))


@kind
def crowds(random: Generator) -> Problem:
    """Hundreds of small clouds."""
    return free(random.normal(random.normal(0, 0.3, (300, 1, 2)), 1, (300, 40, 2)))


@kind
def spots(random: Generator) -> Problem:
    """Images whose mass lies in a few peaks."""
    return np.exp([3.5 * waves(random, (140, 140), 2.5) for _ in range(4)]), GRID


@kind
def flares(random: Generator) -> Problem:
    """Peaks whose flanks fall by many orders of magnitude, with free support."""
    return np.exp([6 * waves(random, (90, 90), 5) for _ in range(4)]), {}


@kind
def photons(random: Generator) -> Problem:
    """Counts that are mostly zero."""
    return random.poisson(0.15 * scene(random, 200, 200), (5, 200, 200)), GRID


@kind
def vessels(random: Generator) -> Problem:
    """Thin lines on an empty ground."""
    return 1.0 * (np.abs(bent(random, waves(random, (256, 256), 12), 4, 4)) < 0.08), GRID


@kind
def spectrograms(random: Generator) -> Problem:
    """Long and narrow images."""
    return np.exp([waves(random, (12, 1500), 3) for _ in range(4)]), GRID


@kind
def thick_slices(random: Generator) -> Problem:
    """Volumes whose cells are five times as deep as wide."""
    scans = np.exp([waves(random, (10, 50, 50), 3) for _ in range(4)])
    return [sb.Measure.from_grid(scan, (5, 1, 1)) for scan in scans], GRID


@kind
def scenes(random: Generator) -> Problem:
    """Unrelated images."""
    return np.array([scene(random, 200, 200) for _ in range(4)]), GRID
