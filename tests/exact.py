"""Small problems over wide scales, and their optima by a tableau simplex in fractions."""

import itertools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

import streambary as sb


class Case(NamedTuple):
    measures: list
    options: dict

    def optimum(self):
        """Of the multi-marginal LP, for the floats exactly as given. Infinite if no plans exist."""
        weights = _shares(self.options.get("weights", np.ones(len(self.measures))))
        tuples = list(itertools.product(*(range(len(m.masses)) for m in self.measures)))
        if self.options.get("support") is None:
            points = [[list(map(Fraction, x)) for x in m.points] for m in self.measures]
            costs = [_spread(weights, [own[s] for own, s in zip(points, t, strict=True)]) for t in tuples]
        else:
            tables = list(zip(weights, self.tables(), strict=True))
            costs = [
                min(
                    _total(
                        w * c[r][s] if c[r][s] < math.inf else None
                        for (w, c), s in zip(tables, t, strict=True)
                    )
                    for r in range(len(self.options["support"]))
                )
                for t in tuples
            ]
        allowed = [(t, cost) for t, cost in zip(tuples, costs, strict=True) if cost < math.inf]
        lines = [
            [int(t[m] == s) for t, _ in allowed]
            for m, x in enumerate(self.measures)
            for s in range(len(x.masses))
        ]
        return _minimum(
            [cost for _, cost in allowed], lines, [q for m in self.measures for q in _shares(m.masses)]
        )

    def tables(self):
        cost = self.options.get("cost", sb.Power(2))
        if not isinstance(cost, sb.Power):
            return [[[Fraction(c) if c < math.inf else c for c in line] for line in table] for table in cost]

        def between(x, y):
            steps = (abs(Fraction(a) - Fraction(b)) ** cost.norm for a, b in zip(x, y, strict=True))
            return sum(steps) ** round(cost.p / cost.norm)

        return [[[between(x, y) for y in m.points] for x in self.options["support"]] for m in self.measures]

    def solve(self, **more):
        options = {name: value for name, value in self.options.items() if value is not None}
        return sb.barycenter(self.measures, **options | more)


def _total(terms):
    terms = list(terms)
    return math.inf if None in terms else sum(terms)


def _shares(values):
    values = [Fraction(float(x)) for x in values]
    return [x / sum(values) for x in values]


def _spread(weights, atoms):
    mean = [sum(w * x for w, x in zip(weights, axis, strict=True)) for axis in zip(*atoms, strict=True)]
    return sum(
        w * (x - c) ** 2
        for w, atom in zip(weights, atoms, strict=True)
        for x, c in zip(atom, mean, strict=True)
    )


def _minimum(costs, lines, right):
    """Bland's rule, from artificial variables whose sum counts before any cost."""
    table = [[*map(Fraction, line), b] for line, b in zip(lines, right, strict=True)]
    basis, real = [len(costs) + i for i in range(len(table))], [*costs, Fraction(0)]
    unmet = [-sum(column) for column in zip(*table, strict=True)]
    while (j := next((j for j in range(len(costs)) if (unmet[j], real[j]) < (0, 0)), None)) is not None:
        i = min((line[-1] / line[j], basis[i], i) for i, line in enumerate(table) if line[j] > 0)[2]
        table[i], basis[i] = [x / table[i][j] for x in table[i]], j
        for line in (*table[:i], *table[i + 1 :], real, unmet):
            if factor := line[j]:
                line[:] = [x - factor * y if y else x for x, y in zip(line, table[i], strict=True)]
    return math.inf if unmet[-1] else -real[-1]


def quantile_optimum(measures, weights, support, p):
    """Every tuple of quantiles on its cheapest row, or without a support at its mean. Nothing is rounded."""
    ends = []
    for measure in measures:
        atoms = sorted(zip(map(Fraction, measure.points[:, 0]), map(Fraction, measure.masses), strict=True))
        levels = list(itertools.accumulate(mass for _, mass in atoms))
        ends.append([(level / levels[-1], x) for level, (x, _) in zip(levels, atoms, strict=True)])
    weights, total = list(map(Fraction, weights)), 0
    for low, high in itertools.pairwise(sorted({0, *(level for own in ends for level, _ in own)})):
        picks = [next(x for level, x in own if level >= high) for own in ends]
        mean = sum(w * x for w, x in zip(weights, picks, strict=True)) / sum(weights)
        total += (high - low) * min(
            sum(w * abs(Fraction(row) - x) ** p for w, x in zip(weights, picks, strict=True))
            for row in ([mean] if support is None else support[:, 0])
        )
    return total / sum(weights)


def wide_case(seed):
    """Costs up to 1e18 or infinite, masses down to 1e-12, distances up to 1e7, and a far origin."""
    random = np.random.default_rng(seed)
    count, dimension = random.choice([2, 3, 3, 4]), random.choice([1, 2, 2, 3, 4])
    kind = random.choice(["free", "free", "listed", "power", "matrix", "band"])
    far, unit = 10.0 ** random.integers(1, 8), 10.0 ** random.choice([0, 0, -6, 5])
    origin, balanced = random.choice([0, 0, 1e6]), random.random() < 0.3
    size, measures = random.integers(2, 5 if count < 4 else 4), []
    for _ in range(count):
        atoms = size if balanced or kind == "band" else random.integers(1, 6 if count < 4 else 4)
        points = random.integers(0, 6, (atoms, dimension)) + random.random((atoms, dimension)) * (seed % 2)
        masses = np.ones(atoms) if balanced else random.integers(1, 6, atoms).astype(float)
        distant = np.arange(atoms) == 0 if balanced else random.random(atoms) < 0.2
        points[distant] += far * (1 if balanced else random.normal(size=(distant.sum(), dimension)))
        if not balanced:
            light = distant if random.random() < 0.5 else random.random(atoms) < 0.3
            masses[light] *= 10.0 ** random.uniform(-12, 0, light.sum())
        measures.append(sb.Measure(unit * (origin + points), masses))
    options = {"weights": 10.0 ** random.uniform(-3 if seed % 5 == 0 else -0.5, 0, count), "support": None}
    if kind != "free":
        options["support"] = np.unique(np.concatenate([m.points for m in measures]), axis=0)[
            : 1 if seed % 50 == 7 else None
        ]
    if kind == "power":
        options["cost"] = [sb.Power(4), sb.Power(6), sb.Power(8), sb.Power(1, norm=1)][seed // 2 % 4]
    huge = random.choice([1e9, 1e13, 1e15, 1e18, np.inf])
    if kind == "matrix":
        tables = [10.0 ** random.uniform(-3, random.choice([0, 12]), (5, len(m.masses))) for m in measures]
        for table in tables:
            table[1:][random.random(table[1:].shape) < 0.4] = huge
        options |= {
            "support": np.arange(5.0 * dimension).reshape(5, -1),
            "cost": [random.permutation(t) for t in tables],
        }
    if kind == "band":
        steps = np.abs(np.arange(size)[:, None] - np.arange(size))
        options["support"] = np.arange(float(size * dimension)).reshape(size, -1)
        options["cost"] = [np.where(steps > 1, huge, steps)] * count
    return Case(measures, options)
