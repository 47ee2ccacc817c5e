"""Move a pattern between compressed columns and the slices that a step takes."""

from typing import NamedTuple

import numpy as np

from streambary.kernels.arcs import Columns
from streambary.kernels.jit import kernel, uncounted
from streambary.kernels.lanes import LANES, gather, if_above, load, lower, one_lane, splat, store, total
from streambary.kernels.pattern import PADDING, Slices, gain_at
from streambary.kernels.points import inner, minus, plus_times, point
from streambary.kernels.slacks import Columnar

# Columns are sorted by length within windows, which are short enough that their cells stay in cache.
WINDOW_COLUMNS, WINDOW_ARCS = 1024, 8192
# Costs and masses are held within this factor of 1, so that their products are ordinary floats.
RANGE = 2.0**60


class Atoms(NamedTuple):
    """For each column: its measure, and the weight of its arcs.

    An arc whose row is further than √`reach` from the column's heaviest one weighs less in proportion.
    `slack` is the weight of its slack, and is empty if the plans are balanced.
    """

    owner: np.ndarray
    weight: np.ndarray
    reach: np.ndarray
    slack: np.ndarray


class Terms(NamedTuple):
    """For each arc: its reduced cost, and under KL its gain and a factor on its weight."""

    cost: np.ndarray
    gain: np.ndarray
    factor: np.ndarray


class Rows(NamedTuple):
    """For each row: its place among a measure's cells, and its point in a chart.

    `periods` is one more point, which is 1 along the axes that have that period, and otherwise 0.
    """

    place: np.ndarray
    points: np.ndarray
    periods: np.ndarray


class CellSums(NamedTuple):
    """Over each cell's arcs: the plan, the weight, and the weight times the squared way from their column.

    In the last, an arc across a tear has its full weight. It stands for all the atoms behind it, which the
    pattern lacks. Without them, whole clusters' potentials swing further from round to round.
    `grounded` is the share of the weight that still answers when all potentials rise together, as slacks let
    it. It is empty if the plans are balanced.
    """

    mass: np.ndarray
    weight: np.ndarray
    stiffness: np.ndarray
    grounded: np.ndarray


@kernel
def layout(ptr: np.ndarray, owner: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where the groups and the slices start, and the atom in each lane of each slice, or -1."""
    count, n, g, first = len(ptr) - 1, 0, 0, 0
    most = count // LANES + count // WINDOW_COLUMNS + owner[-1] + 2
    slices, column = np.zeros(most + 1, np.int64), np.full(most * LANES, -1, np.int32)
    groups = np.zeros((owner[-1] + 2, 2), np.int64)
    while first < count:
        stop, longest, begun = first, 0, owner[first] == owner[first - 1] if first else False
        while stop < min(count, first + WINDOW_COLUMNS):
            if (
                stop > first
                and owner[stop] != owner[stop - 1]
                and (begun or ptr[stop] - ptr[first] >= WINDOW_ARCS)
            ):
                break
            longest, stop = max(longest, ptr[stop + 1] - ptr[stop]), stop + 1
        place = np.zeros(longest + 2, np.int64)
        for s in range(first, stop):
            place[longest - (ptr[s + 1] - ptr[s]) + 1] += 1
        for k in range(longest + 1):
            place[k + 1] += place[k]
        for s in range(first, stop):
            k = longest - (ptr[s + 1] - ptr[s])
            column[n * LANES + place[k]] = s
            place[k] += 1
        for _ in range(first, stop, LANES):
            s = column[n * LANES]
            slices[n + 1] = slices[n] + LANES * (ptr[s + 1] - ptr[s])
            n += 1
        if stop == count or owner[stop] != owner[stop - 1]:
            g += 1
            groups[g, 0], groups[g, 1] = owner[stop - 1] + 1, n
        first = stop
    return groups[: g + 1].copy(), slices[: n + 1].copy(), column[: n * LANES].copy()


@kernel
def reduce(columns: Columns, price: np.ndarray, v: np.ndarray, owner: np.ndarray, f: np.ndarray) -> None:
    """In place: f falls to each column's least c − v, and `price` becomes c − v − f.

    `price` starts at the first of these columns' arcs.
    """
    ptr, row, _ = columns
    for s in range(len(f)):
        own = price[ptr[s] - ptr[0] : ptr[s + 1] - ptr[0]]
        for j in range(len(own)):
            own[j] -= v[owner[s], row[ptr[s] + j]]
            f[s] = min(f[s], own[j])
        for j in range(len(own)):
            own[j] -= f[s]


@kernel
def rescale(columns: Columns, reduced: np.ndarray, masses: np.ndarray) -> None:
    """Give the columns these sums. An empty one takes its cheapest arc."""
    ptr, _, plan = columns
    for s in range(len(masses)):
        held, cheapest = 0.0, ptr[s]
        for e in range(ptr[s], ptr[s + 1]):
            held, cheapest = held + plan[e], e if reduced[e] < reduced[cheapest] else cheapest
        if held == 0 and cheapest < ptr[s + 1]:
            plan[cheapest] = held = 1.0
        for e in range(ptr[s], ptr[s + 1]):
            plan[e] = masses[s] * (plan[e] / held)


@kernel
def pack(columns: Columns, terms: Terms, atoms: Atoms, rows: Rows, unit: float, sums: CellSums) -> Slices:
    """The slices of these columns. Masses count in `unit`s. Adds to `sums`."""
    groups, starts, column = layout(columns.ptr, atoms.owner)
    size, room = starts[-1], np.empty((np.diff(starts).max() // LANES, 4))
    cost, anchor, weight = np.empty(size, np.float32), np.empty(size, np.float32), np.empty(size, np.float32)
    gain = np.ones(size if len(terms.gain) else 0, np.float32)
    slices = Slices(groups, starts, column, np.empty(size, np.uint32), cost, anchor, weight, gain)
    _fill(columns, terms, atoms, rows, unit, sums, slices, room)
    return slices


@uncounted
def _weigh(
    columns: Columns, s: int, terms: Terms, atoms: Atoms, rows: Rows, unit: float, arcs: np.ndarray
) -> None:
    """Fill in each arc of column s: the way to its row from their mean, and its weight."""
    (ptr, row, plan), first = columns, np.uint64(columns.ptr[s])
    heaviest, most = row[first], plan[first]
    for e in range(first, np.uint64(ptr[s + 1])):
        heaviest, most = row[e] if plan[e] > most else heaviest, max(most, plan[e])
    home, periods = point(rows.points, heaviest), point(rows.periods, 0)
    reach, full = atoms.reach[s], atoms.weight[s] / unit
    held, moment = 0.0, (0.0, 0.0, 0.0)
    for j in range(np.uint64(len(arcs))):
        x, y, z = minus(point(rows.points, row[first + j]), home)
        way = x - periods[0] * np.rint(x), y - periods[1] * np.rint(y), z - periods[2] * np.rint(z)
        square, own = inner(way, way), full * terms.factor[first + j] if len(terms.factor) else full
        w = np.float64(np.float32(own * np.sqrt(reach / square) if square > reach else own))
        arcs[j, 0], arcs[j, 1], arcs[j, 2], arcs[j, 3] = way[0], way[1], way[2], w
        held, moment = held + w, plus_times(moment, w, way)
    for j in range(len(arcs)):
        arcs[j, 0], arcs[j, 1], arcs[j, 2] = plus_times(point(arcs, j), -1 / held, moment)


@uncounted
def _grounded(arcs: np.ndarray, gains: np.ndarray, slack: float) -> float:
    """The share of a column's weight that its level cannot offset when all its rows' potentials rise by 1."""
    whole = taken = 0.0
    for j in range(len(arcs)):
        gain = np.float64(gains[j]) if len(gains) else 1.0
        whole, taken, slack = whole + arcs[j, 3], taken + gain * arcs[j, 3], slack + gain**2 * arcs[j, 3]
    return max(1 - taken / whole * (taken / slack), 0.0)


@uncounted
def _fill(
    columns: Columns,
    terms: Terms,
    atoms: Atoms,
    rows: Rows,
    unit: float,
    sums: CellSums,
    slices: Slices,
    room: np.ndarray,
) -> None:
    (ptr, row, plan), (groups, starts, column, cell, cost, anchor, weight, gain), g = columns, slices, 0
    for lane in range(len(column)):
        g += lane // LANES == groups[g + 1, 1]
        s, at = column[lane], np.uint64(starts[lane // LANES] + lane % LANES)
        if s >= 0 and ptr[s] < ptr[s + 1]:
            m, arcs = np.uint32(atoms.owner[s]), room[: ptr[s + 1] - ptr[s]]
            _weigh(columns, s, terms, atoms, rows, unit, arcs)
            grounded = (
                _grounded(arcs, terms.gain[ptr[s] :], atoms.slack[s] / unit) if len(atoms.slack) else 0.0
            )
            for j in range(len(arcs)):
                e, way, w = np.uint64(ptr[s] + j), point(arcs, j), arcs[j, 3]
                r, held = rows.place[row[e]], plan[e] / (unit * w)
                cell[at] = (m - groups[g, 0]) * sums.mass.shape[1] + r
                cost[at], anchor[at], weight[at] = terms.cost[e], held if held > 1 / RANGE else 0.0, w
                sums.mass[m, r] += plan[e]
                sums.weight[m, r] += w
                square = inner(way, way)
                tear = np.sqrt(square / atoms.reach[s]) if square > atoms.reach[s] else 1.0
                sums.stiffness[m, r] += tear * w * square
                if grounded:
                    sums.grounded[m, r] += grounded * w
                if len(gain):
                    gain[at] = terms.gain[e]
                at += np.uint64(LANES)
        for pad in range(at, np.uint64(starts[lane // LANES + 1]), np.uint64(LANES)):
            cell[pad], cost[pad], anchor[pad], weight[pad] = 0, PADDING, 0, 0


class _Priced(NamedTuple):
    """Each arc's `reduced` cost, each cell's least, and each column's c-transform.

    `places` holds each column's first arc, and the first cell of its group.
    """

    reduced: np.ndarray
    floor: np.ndarray
    least: np.ndarray
    places: np.ndarray


@kernel
def unpack(
    start: Columns,
    slices: Slices,
    slacks: Columnar,
    move: np.ndarray,
    shift: np.ndarray,
    unit: float,
    margins: tuple[np.ndarray, np.ndarray],
) -> tuple[Columns, np.ndarray, tuple[float, float, float]]:
    """The plan after its `move`, without the arcs that stayed empty and cost over their column's margin.

    Each cell keeps its cheapest arc, if that is within its own margin, which is overwritten. Also each
    column's least cost − shift, and three sums: what the plan costs above those, its squared move, and the
    squared move of the reduced costs. `shift` is over cells.
    """
    count, floor = len(margins[0]), margins[1]
    priced = _Priced(np.empty_like(move), floor, np.empty(count, np.float32), np.empty((count, 2), np.int64))
    primal_move, dual_move = _price(slices, slacks, move, shift, priced)
    new = Columns(np.zeros(count + 1, np.int64), np.empty_like(start.row), np.empty_like(start.plan))
    slackness = _keep(start, slices, move, priced, unit, margins[0], new)
    kept = Columns(new.ptr, new.row[: new.ptr[-1]].copy(), new.plan[: new.ptr[-1]].copy())
    return kept, priced.least, (slackness, primal_move, dual_move)


@uncounted
def _price(
    slices: Slices, slacks: Columnar, move: np.ndarray, shift: np.ndarray, priced: _Priced
) -> tuple[float, float]:
    """Returns the squared moves of the plan and of the reduced costs."""
    (groups, starts, column, cell, cost, _, weight, _), (reduced, floor, least, places) = slices, priced
    primal_move = dual_move = 0.0
    for g in range(len(groups) - 1):
        # A group's cells run on through the lines of its later measures.
        own, base = shift[groups[g, 0]], groups[g, 0] * shift.shape[1]
        for i in range(groups[g, 1], groups[g + 1, 1]):
            zero = mean = primal = splat(move, 0)
            held = share = load(slacks.weight, i * LANES) if len(slacks.weight) else zero
            low = (
                load(slacks.cost, i * LANES) if len(slacks.cost) > len(slacks.rate) else splat(move, PADDING)
            )
            for e in range(starts[i], starts[i + 1], LANES):
                gain = gain_at(slices, e, True)
                shifted, w = gather(own, cell, e) / gain, load(weight, e) * gain * gain
                store(reduced, e, shifted)
                low = lower(low, if_above(load(weight, e), zero, load(cost, e) - shifted, low))
                held, mean = held + w, mean + w * shifted
            mean = if_above(held, zero, mean / held, held)
            dual = share * mean * mean
            for lane in range(LANES):
                s = column[i * LANES + lane]
                if s >= 0:
                    places[s, 0], places[s, 1], least[s] = starts[i] + lane, base, one_lane(low, lane)
            for e in range(starts[i], starts[i + 1], LANES):
                w, off = load(weight, e), gain_at(slices, e, True) * (load(reduced, e) - mean)
                primal, dual = primal + w * load(move, e) * load(move, e), dual + w * off * off
                store(reduced, e, if_above(w, zero, load(cost, e) - load(reduced, e) - low, load(cost, e)))
            primal_move, dual_move = primal_move + total(primal), dual_move + total(dual)
            for e in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                at = np.uint64(base + cell[e])
                floor[at] = min(floor[at], reduced[e])
    return primal_move, dual_move


@uncounted
def _keep(
    start: Columns,
    slices: Slices,
    move: np.ndarray,
    priced: _Priced,
    unit: float,
    margins: np.ndarray,
    new: Columns,
) -> float:
    """Returns the sum of mass times reduced cost."""
    (reduced, floor, _, places), slackness, n = priced, 0.0, np.uint64(0)
    for s in range(len(margins)):
        at, base = np.uint64(places[s, 0]), np.uint64(places[s, 1])
        for e in range(np.uint64(start.ptr[s]), np.uint64(start.ptr[s + 1])):
            mass = max(start.plan[e] + unit * slices.weight[at] * move[at], 0.0)
            mass *= move[at] > -slices.anchor[at]
            slackness += mass * reduced[at] * (slices.gain[at] if len(slices.gain) else 1)
            new.row[n], new.plan[n] = start.row[e], mass
            is_cheap = reduced[at] <= max(margins[s], floor[base + slices.cell[at]])
            n += np.uint64((mass + start.plan[e] > 0) | is_cheap)
            at += np.uint64(LANES)
        new.ptr[s + 1] = n
    return slackness
