"""A barycenter as a density, with each input cell taken as a patch of even density.

The optimum between cells taken as points is grainy. Between patches it is each input's density, carried along
the transport map and scaled by that map's Jacobian. The inputs give the fine detail, and the atoms, blurred,
the smooth scale and the contrast. On a line there is a closed form.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from streambary.problem.axes import corners
from streambary.problem.measure import Grid, Measure
from streambary.problem.sheets import Sheet, sheet_of

# The blur, in cells, of the map and of the scale. The grain has periods of two to five cells.
MAP_BLUR, SCALE_BLUR = 1.5, 2.0
# Where the map's variance within that blur passes this many squared cells, it tears, and lends no detail.
TEAR = 4.0
# A gap is where the atoms, blurred this little, have under this share of their due. The grain stays above it.
GAP_BLUR, GAP_LEVEL = 0.6, 0.6
# A gap up to this many cells wide is a crack that one input's tear has left, and is drawn closed.
CRACK = 2
# Details grow by this factor at most. Those that are fainter than the second are mostly grain, and stay.
MOST_CONTRAST, FAINT_DETAIL = 2.0, 0.1
# A cell's density depends on the atoms within this many cells: three widths of each blur in turn, and an
# atom's own reach.
HALO = 23
# The guide never falls below this share of its surroundings, so that every atom's mass has a place.
FLOOR = 1e-6
# Inputs are dense if this share of their mass lies in cells whose neighbours all have some.
DENSE_SHARE, DENSE_SAMPLE = 0.5, 8
# Products of two such numbers are still floats.
_TINY = 1e-140


class Plan(NamedTuple):
    """Entries of a plan from the barycenter's atoms to those atoms of `measure` that have mass."""

    measure: Measure
    weight: float
    row: np.ndarray
    atom: np.ndarray
    mass: np.ndarray


class Sent(NamedTuple):
    """The same to the cells `target` of a measure's `picture`, whose greatest value is `peak`."""

    picture: np.ndarray
    peak: float
    weight: float
    row: np.ndarray
    target: np.ndarray
    mass: np.ndarray


class Frame(Measure):
    """A step of a morph, which can be shown as a density."""

    patches: Callable[[Sheet], np.ndarray] | None = None


def are_dense(measures: Sequence[Measure]) -> bool:
    """Whether they are pictures of densities, and not of lines or dots."""
    from scipy.ndimage import binary_erosion

    shares = []
    for measure in measures[:: max(1, len(measures) // DENSE_SAMPLE)]:
        if measure.grid is None:
            return False
        values = _cells(measure)[0]
        shares.append(values[binary_erosion(values > 0, border_value=1)].sum() / values.sum())
    return bool(np.mean(shares) >= DENSE_SHARE)


def on_line(grid: Grid, measures: Sequence[Measure], weights: np.ndarray) -> np.ndarray:
    """The mean of the piecewise linear quantile functions, cut at the cells' edges. It has mass 1."""
    knots, levels = [], []
    for measure, weight in zip(measures, weights, strict=True):
        assert measure.grid
        order = np.argsort(measure.grid.axes[0])
        sides, masses = edges(measure.grid.axes[0][order]), _cells(measure)[0][order]
        level = np.append(0, np.cumsum(masses))
        used = np.flatnonzero(masses)
        knots.append(weight * np.column_stack([sides[used], sides[used + 1]]).ravel())
        levels.append(np.column_stack([level[used], level[used + 1]]).ravel() / level[-1])
    order = np.argsort(grid.axes[0])
    sides = edges(grid.axes[0][order])
    # Bisection for the level at each edge, which is linear in the atoms where merging the knots is not.
    low, high = np.zeros(len(sides)), np.ones(len(sides))
    for _ in range(np.finfo(float).nmant):
        middle = (low + high) / 2
        below = sum(np.interp(middle, own, x) for own, x in zip(levels, knots, strict=True)) < sides
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    low[0], low[-1] = 0, 1
    return np.diff(low)[np.argsort(order)]


def from_plans(
    sheet: Sheet,
    points: np.ndarray,
    masses: np.ndarray,
    plans: Iterable[Plan],
    mask: np.ndarray | None = None,
) -> np.ndarray:
    """The plans may be those of a sample of the measures. Cells outside the `mask` stay empty."""

    def sent(plan: Plan) -> Sent:
        picture, targets = _cells(plan.measure)
        return Sent(picture, picture.max(), plan.weight, plan.row, targets[plan.atom], plan.mass)

    index = sheet.indices(points).clip(0, np.array(sheet.shape) - 1)
    values = in_window(Grid.regular(sheet.shape), index, masses, map(sent, plans), mask)
    return values * (masses.sum() / values.sum())


def in_window(
    cells: Grid, index: np.ndarray, masses: np.ndarray, plans: Iterable[Sent], mask: np.ndarray | None
) -> np.ndarray:
    """On some `cells` of the sheet, from the atoms at `index` among them, but for a common factor near 1.

    Within HALO of an edge that is not the sheet's, the values are of no use.
    """
    from scipy.ndimage import map_coordinates
    from scipy.sparse import csc_array

    around_each, shares = (np.column_stack(own).ravel() for own in zip(*corners(cells, index), strict=True))
    starts = np.arange(len(masses) + 1) << len(cells.shape)
    spreading = csc_array((shares, around_each, starts), (cells.size, len(masses)))
    grainy = (spreading @ masses).reshape(cells.shape)
    around = _blurred(grainy, MAP_BLUR)
    near = (around > _TINY) & (True if mask is None else mask)
    places = np.array([axis[own] for axis, own in zip(cells.axes, np.nonzero(near), strict=True)])

    def nearby(plan: Sent, values: np.ndarray | float) -> np.ndarray:
        sums = spreading @ np.bincount(plan.row, plan.mass * values, len(masses))
        return _blurred(sums.reshape(cells.shape), MAP_BLUR)[near]

    detail, level, total = 0.0, 0.0, 0.0
    for plan in plans:
        moves, sent = plan.target - index.take(plan.row, axis=0), np.maximum(nearby(plan, 1.0), _TINY)
        move = np.array([nearby(plan, along) for along in moves.T]) / sent
        variance = nearby(plan, np.einsum("ed,ed->e", moves, moves)) / sent - (move**2).sum(axis=0)
        usual = np.maximum(nearby(plan, plan.picture[tuple(plan.target.T)] / plan.peak) / sent, _TINY)
        found = map_coordinates(plan.picture, places + move, order=1, mode="nearest") / plan.peak
        # An unbalanced plan has a say only where it serves the barycenter.
        trust, weight = 1 / (1 + (variance / TEAR) ** 2), plan.weight * np.maximum(sent / around[near], _TINY)
        detail += weight * (1 + trust * (np.minimum(found / usual, 1 / FLOOR) - 1))
        level, total = level + weight * np.log(usual), total + weight
    guide = np.zeros(cells.shape)
    guide[near] = np.exp(level / total) * np.maximum(detail / total, FLOOR)
    return _fitted(guide, grainy, near)


def _fitted(guide: np.ndarray, grainy: np.ndarray, near: np.ndarray) -> np.ndarray:
    """The `guide` with the gaps, contrast and scale of the atoms. It is positive on the cells `near` them."""

    def over(values: np.ndarray, base: np.ndarray) -> np.ndarray:
        return np.divide(values, base, out=np.zeros(near.shape), where=near)

    level, guide_level = _blurred(grainy, SCALE_BLUR), _blurred(guide, SCALE_BLUR)
    found, expected = over(_blurred(grainy, GAP_BLUR), level), over(_blurred(guide, GAP_BLUR), guide_level)
    # Where one input tears, the others know nothing of the gap that the atoms leave.
    filled = (over(found, expected) / GAP_LEVEL).clip(FLOOR**0.5, 1) * near
    # The exact map lays peak on peak, which the blurred one misses. As in the guided filter of He, Sun and
    # Tang (2010), a local regression on the guide restores their height, and adds no pattern of the atoms.
    weight, detail = level**2 * near, expected - 1
    covariance, variance = (
        _blurred(weight * (detail * other + FAINT_DETAIL**2), MAP_BLUR) for other in (found - 1, detail)
    )
    contrast, ratio = over(covariance, variance).clip(1, MOST_CONTRAST), over(guide, guide_level)
    # Hollows deepen by a power, which keeps them above zero.
    gain = np.where(ratio > 1, contrast - (contrast - 1) / ratio.clip(1), ratio.clip(FLOOR) ** (contrast - 1))
    guide = guide * gain * _closed(filled) ** 2
    return guide * over(level, _blurred(guide, SCALE_BLUR))


def edges(centres: np.ndarray) -> np.ndarray:
    if np.ptp(centres) == 0:
        return centres[0] + np.linspace(-0.5, 0.5, len(centres) + 1)
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def _closed(values: np.ndarray) -> np.ndarray:
    """With its cracks filled. The way to the sheet's edge is none."""
    from scipy.ndimage import grey_closing

    return np.asarray(grey_closing(np.pad(values, CRACK), CRACK + 1)[(slice(CRACK, -CRACK),) * values.ndim])


def _blurred(values: np.ndarray, width: float) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    return gaussian_filter(values, width, mode="reflect", truncate=3)


def _cells(measure: Measure) -> tuple[np.ndarray, np.ndarray]:
    """Its masses on its own sheet, and the index of each atom that has mass."""
    sheet, used = sheet_of(measure), measure.masses > 0
    assert sheet
    if measure.grid:
        cells = measure.cells()[used]
    else:
        cells = np.ravel_multi_index(
            np.rint(sheet.indices(measure.points[used])).astype(int).T, sheet.shape, "clip"
        )
    values = np.bincount(cells, measure.masses[used], sheet.size).reshape(sheet.shape)
    return values, np.column_stack(np.unravel_index(cells, sheet.shape))
