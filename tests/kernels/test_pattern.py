"""The multilevel step on slices of arcs, against its twin in plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streambary.kernels import pattern, slices, transfers
from streambary.kernels.arcs import Columns
from streambary.kernels.lanes import LANES
from streambary.kernels.slacks import EMPTIEST, Columnar, Rowwise
from streambary.methods.mam import lattice, slacks
from streambary.methods.mam.lattice import Chart, lattices_over
from streambary.methods.mam.models import NO_LIMITS

SEEDS = st.integers(0, 10**6)


@pytest.fixture(autouse=True, scope="module")
def small_boxes():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lattice, "BOX_ATOMS", 1.8)
        yield


def interpolation(lattices):
    """The matrix from cells to rows, in the rows' own order."""
    return transfers.prolonged(lattices.transfers, np.eye(lattices.cells, dtype=np.float32)).T[lattices.place]


def uneven_chart(random, size, dimension, periodic=False):
    points = random.random((size, dimension)) ** random.integers(1, 4)
    return Chart.of(points, np.where(np.arange(dimension) < periodic, 1.0, np.inf))


@given(SEEDS, st.integers(40, 300), st.integers(1, 3), st.booleans())
def test_restriction_is_the_transpose_of_prolongation(seed, size, dimension, periodic):
    random = np.random.default_rng(seed)
    lattices = lattices_over(uneven_chart(random, size, dimension, periodic), size)
    values, sums = random.normal(size=size), np.zeros(lattices.cells + LANES, np.float32)
    sums[lattices.place] = values
    transfers.restrict(lattices.transfers, sums[:-LANES])
    np.testing.assert_allclose(sums[:-LANES], values @ interpolation(lattices), atol=1e-4)


@given(SEEDS, st.integers(40, 300), st.integers(1, 3))
def test_the_coarsest_lattice_gives_every_plane(seed, size, dimension):
    chart = uneven_chart(np.random.default_rng(seed), size, dimension)
    hats = interpolation(lattices_over(chart, size))[:, size : size + 2**dimension]
    corners = (np.arange(2**dimension)[:, None] >> np.arange(dimension)) & 1
    np.testing.assert_allclose(hats.sum(axis=1), 1, atol=1e-5)
    np.testing.assert_allclose(hats @ corners, chart.points, atol=1e-5)


def test_hats_run_round_a_period():
    chart = Chart.of(np.arange(256.0)[:, None], np.array([256.0]))
    hats = interpolation(lattices_over(chart, 256))[:, 256 : 256 + 31]  # Five lattices, of 1 to 16 nodes.
    assert np.abs(hats[0] - hats[-1]).max() <= np.abs(np.diff(hats, axis=0)).max() < 0.07


@given(SEEDS, st.integers(40, 300), st.integers(1, 3))
def test_the_lattices_over_some_rows_are_those_over_all(seed, size, dimension):
    random = np.random.default_rng(seed)
    chart = uneven_chart(random, size, dimension)
    lattices, rows = lattices_over(chart, size), np.flatnonzero(chart.points[:, 0] <= random.random())
    everywhere = np.outer([-np.inf, np.inf], np.ones(dimension))
    depths = lattice.leaf_depths(chart, lattice.box_rows(size, size, dimension), *everywhere)
    own = lattice.lattices_at(chart._replace(points=chart.points[rows]), depths[rows])
    whole, seen = interpolation(lattices)[rows, size:], np.searchsorted(lattices.keys, own.keys)
    np.testing.assert_allclose(interpolation(own)[:, len(rows) :], whole[:, seen], atol=1e-6)
    assert not np.delete(whole, seen, axis=1).any()


@pytest.mark.parametrize("lines", [1, 5, 33, 63])
def test_a_sliver_of_a_grid_has_the_leaves_of_the_whole(lines):
    points, edge = (np.indices((64, 64)).reshape(2, -1).T + 0.5) / 64, lines / 64
    chart = Chart(points[points[:, 0] < edge], np.zeros(2, bool), 64.0)
    assert (lattice.leaf_depths(chart, 30, np.full(2, -np.inf), np.array([edge, np.inf])) == 4).all()


@given(SEEDS, st.integers(1, 3))
def test_a_node_hangs_if_its_hat_leaves_out_a_row_within_its_reach(seed, dimension):
    """Leaves of any depths, which lie within each other as they may where tiles meet."""
    random = np.random.default_rng(seed)
    chart, depths = (
        Chart(random.random((40, dimension)), np.zeros(dimension, bool), 1.0),
        random.integers(0, 4, 40),
    )
    lattices = lattice.lattices_at(chart, depths)
    for key, width, hanging in zip(lattices.keys, lattices.width, lattices.hanging, strict=True):
        depth = round(-np.log2(width) / 2)
        node = key >> (depth + 1) * np.arange(dimension) & (2 << depth) - 1
        reached = (np.abs(chart.points * 2**depth - node) < 1).all(axis=1)
        assert hanging == (depths[reached] < depth).any()


class Case:
    """A random pattern with an arc for each atom and cell. Dense arrays are atoms by rows.

    Under "tv" and "kl" most columns and rows have a slack, and under "kl" the arcs have gains.
    """

    def __init__(self, seed, sizes, rows, lightest=1.0, model=None):
        random = np.random.default_rng(seed)
        self.owner, self.first = np.repeat(np.arange(len(sizes)), sizes), np.cumsum(sizes) - sizes
        present = random.random((len(self.owner), rows)) < random.random((len(self.owner), 1)) ** 3
        present[np.arange(len(present)), random.integers(rows, size=len(present))] = True
        present[np.cumsum(sizes) - 1] = True
        self.present, self.cost = present, random.random(present.shape).round(1)
        self.plan = present * random.random(present.shape) * (random.random(present.shape) < 0.7)
        self.plan[::3] *= lightest
        self.plan[np.cumsum(sizes) - 1] += 1
        self.plan *= rows / np.add.reduceat(self.plan.sum(axis=1), self.first)[self.owner, None]
        weight, none = 0.2 + random.random(len(present)), np.zeros(0, np.float32)
        self.weight, self.model = present * weight[:, None], model
        self.gain = 1 + random.uniform(-0.5, 0.5, present.shape) * (model == "kl")
        self.columnar = Columnar(*random.random((5, len(present))))
        self.rowwise = Rowwise(*random.random((3, len(sizes), rows), np.float32))
        self.rowwise.weight[:] *= (self.rowwise.weight > 0.3) * bool(model)
        if model == "kl":
            self.columnar.anchor[:], self.columnar.rate[:] = pattern.PADDING, self.columnar.rate / 200
        else:
            self.columnar.weight[:] *= (self.columnar.weight > 0.3) * bool(model)
            self.columnar.cost[self.columnar.weight == 0] = pattern.PADDING
            self.columnar = self.columnar._replace(excess=none, rate=none)
        chart = uneven_chart(random, rows, 2)
        self.lattices = lattices_over(chart, rows)
        ptr, row = np.append(0, np.cumsum(present.sum(axis=1))), np.nonzero(present)[1].astype(np.uint32)
        self.columns = Columns(ptr, row, self.plan[present])
        atoms = slices.Atoms(self.owner, weight, np.full(len(weight), np.inf), np.zeros(0))
        places = slices.Rows(self.lattices.place, chart.points, 1.0 * chart.wraps[None])
        sums = slices.CellSums(*np.zeros((3, len(sizes), self.lattices.cells)), np.zeros((0, 0)))
        cost, gain = (dense[present].astype(np.float32) for dense in (self.cost, self.gain))
        terms = slices.Terms(cost, gain if model == "kl" else none, none)
        self.slices = slices.pack(self.columns, terms, atoms, places, 1.0, sums)
        self.offset, self.share = sums.mass, 1 / self.lattices.diagonal(sums)

    def stepped(self, count, size, guess=0.0):
        """The kernel's plan, row potentials and step size after a round."""
        share, offset, none = (a.astype(np.float32) for a in (self.share, self.offset, np.zeros(0)))
        cells = pattern.Cells(share, offset, np.zeros(len(share), np.float32), none, none)
        plan, sums = np.zeros_like(self.slices.cost), np.zeros(share.size + LANES, np.float32)
        levels = np.full(len(self.slices.column), guess, np.float32)
        columnar = slacks.by_lane(self.columnar, self.slices.column, 1) if self.model else slacks.NO_COLUMNAR
        rowwise = self.rowwise if self.model else slacks.NO_ROWWISE
        moves = np.zeros_like(columnar.weight), np.zeros_like(rowwise.weight)
        now = pattern.Iterate(plan, np.zeros_like(share), sums, levels, np.array([size, 0, 0, 0]), *moves)
        scratch = pattern.Scratch(np.zeros_like(sums), np.zeros_like(sums), np.zeros_like(plan))
        arrays = self.slices, self.lattices.transfers, cells, now, scratch, columnar, rowwise
        arrays, inverse = tuple(map(tuple, arrays)), np.append(self.inverse, 1).astype(np.float32)
        pooled = pattern.steps(arrays, 0 * inverse, inverse, NO_LIMITS, count)
        pattern.steps(arrays, pooled * inverse, inverse, NO_LIMITS, 0)
        shift = transfers.prolonged(self.lattices.transfers, now.potential)
        margins = np.full(len(self.owner), np.inf), np.full(shift.size, np.inf, np.float32)
        found = slices.unpack(self.columns, self.slices, columnar, plan, shift, 1.0, margins)[0]
        assert np.array_equal(found.ptr, self.columns.ptr) and np.array_equal(found.row, self.columns.row)
        return found.plan, shift[:, self.lattices.place], now.control[0]

    @property
    def inverse(self):
        total = self.share.sum(axis=0)
        return 1 / np.where(total > 0, total, np.inf)

    def projected(self, target, left):
        """Onto the columns' masses, in the metric of the weights, by bisection. Also the slacks' moves."""
        low, high, own = np.full(len(target), -1e4), np.full(len(target), 1e4), self.columnar
        for _ in range(70):
            level = (low + high) / 2
            plan = np.maximum(target - self.weight * self.gain * level[:, None], 0) * self.present
            moved = np.maximum(left - own.cost - level, -own.anchor)
            if self.model == "kl":
                moved = self.curved(left - level)
            over = (self.gain * (plan - self.plan)).sum(axis=1) + own.weight * moved > 0
            low, high = np.where(over, level, low), np.where(over, high, level)
        return plan, moved

    def curved(self, aim):
        """Solve move + cost(move) = aim, by Newton's method."""
        own, move = self.columnar, 0 * aim
        for _ in range(12):
            sent = 1 + own.excess - own.rate * move
            near = np.maximum(sent, EMPTIEST)
            cost = own.cost * (near**-0.5 - 1 - (sent - near) / 2 * near**-1.5)
            move = move - (move + cost - aim) / (1 + own.cost * own.rate / 2 * near**-1.5)
        return move

    def twin(self, count, size):
        spread, plan, y = interpolation(self.lattices).astype(float), self.plan, 0 * self.share
        rowwise = Rowwise(*(a[:, self.lattices.place] for a in self.rowwise))
        left, short = np.zeros(len(plan)), np.zeros(rowwise.cost.shape)
        for k in range(count + 1):
            sums = (np.add.reduceat(plan, self.first) + rowwise.weight * short) @ spread
            p = (self.share * sums).sum(axis=0) * self.inverse
            next_y = y + size * self.share * (p - sums) * (k > 0)
            shift, kept = (2 * next_y - y) @ spread.T, (k + 1) / (k + 2)
            target = plan + self.weight * (shift[self.owner] - self.gain * self.cost)
            next_plan, next_left = self.projected(target, left)
            next_short = np.maximum(short + shift - rowwise.cost, -rowwise.anchor)
            plan, y = (1 - kept) * self.plan + kept * (2 * next_plan - plan), kept * (2 * next_y - y)
            left, short = kept * (2 * next_left - left), kept * (2 * next_short - short)
        return next_plan[self.present], next_y @ spread.T


@pytest.mark.parametrize("model", [None, "tv", "kl"])
@pytest.mark.parametrize("sizes", [(3, 4), (1, 40, 2), (1100, 70, 5)])
@given(seed=SEEDS, guess=st.floats(-50, 50), lightest=st.sampled_from([1e-12, 0.1, 40.0]))
def test_a_round_is_its_twins(model, sizes, seed, guess, lightest):
    case, count = Case(seed, sizes, 1 + seed % 40, lightest, model), 1 + seed % 5
    plan, potentials, size = case.stepped(count, 0.3, guess)
    assert size == 0.3
    for found, expected in zip((plan, potentials), case.twin(count, size), strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-4 * max(1, np.abs(expected).max()))


def test_a_step_that_is_too_long_shrinks_until_the_plans_agree():
    case = Case(0, (30, 30, 30), 60)
    plan, _, size = case.stepped(3000, 20.0)
    dense = np.zeros(case.present.shape)
    dense[case.present] = plan
    assert 0.3 < size < 5 and np.ptp(np.add.reduceat(dense, case.first), axis=0).max() < 1e-2


def watched(errors):
    """The step size after a round with these errors, and whether it ever went back to its anchor."""
    control, went_back = np.array([1.0, 0, 0, 0]), False
    for count, error in enumerate(errors, 1):
        control[1] = count
        went_back |= pattern._is_lost(control, error)
    return control[0], went_back


@given(st.floats(0.2, 3.0))
def test_an_error_that_swings_as_it_falls_leaves_the_step_alone(turn):
    """This is Halpern's error on a rotation."""
    count = np.arange(1, 2000)
    assert watched((np.sin(count * turn / 2) / count) ** 2 + 1 / count**2) == (1, False)


def test_a_late_rise_of_the_error_shrinks_the_step_and_keeps_the_round():
    falling = 1 / np.arange(1, 90) ** 2
    assert watched([*falling, *(falling[-1] * 1.5 ** np.arange(6))]) == (pattern.SHRINKING, False)
    assert watched([*falling, np.nan]) == (pattern.SHRINKING, True)
