"""Independent answers to test against: HiGHS, and the paper's algorithm in plain NumPy."""

import itertools

import numpy as np
import scipy.sparse as sparse
from scipy.optimize import linprog

import streambary as sb


def random_measures(seed, dimension=None, count=None, most=6):
    random = np.random.default_rng(seed)
    dimension, count = dimension or random.integers(1, 4), count or random.integers(2, 5)
    measures = [
        sb.Measure(
            random.normal(size=(size, dimension)) + random.normal(size=dimension), random.random(size) + 0.05
        )
        for size in random.integers(1, most + 1, count)
    ]
    return measures, random.random(count) + 0.1


def squared(x, y):
    return ((x[:, None] - y[None]) ** 2).sum(axis=2)


def shares(values):
    values = np.asarray(values, float)
    return values / values.sum()


def alphas(measures, weights):
    return shares(np.ones(len(measures)) if weights is None else weights)


def fixed_lp(measures, weights, costs):
    """The objective and equalities over (π^1, ..., π^M, p), each plan flattened by rows."""
    rows, blocks, right = len(costs[0]), [], []
    for m, measure in enumerate(measures):
        size, before, after = len(measure.masses), [None] * m, [None] * (len(measures) - m - 1)
        blocks.append([*before, sparse.kron(np.ones((1, rows)), sparse.eye(size)), *after, None])
        blocks.append([*before, sparse.kron(sparse.eye(rows), np.ones((1, size))), *after, -sparse.eye(rows)])
        right += [shares(measure.masses), np.zeros(rows)]
    objective = [a * cost.ravel() for a, cost in zip(alphas(measures, weights), costs, strict=True)]
    return np.concatenate([*objective, np.zeros(rows)]), sparse.bmat(blocks, "csr"), np.concatenate(right)


def highs(objective, equalities, right, **more):
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    found = linprog(objective, A_eq=equalities, b_eq=right, options=tight, **more)
    assert found.status == 0, found.message
    return found.fun


def fixed_optimum(measures, weights, support, costs=None):
    return highs(*fixed_lp(measures, weights, costs or [squared(support, m.points) for m in measures]))


def free_optimum(measures, weights=None):
    """The multi-marginal LP over all tuples of atoms."""
    alpha = alphas(measures, weights)
    tuples = np.array(list(itertools.product(*(range(len(m.masses)) for m in measures)))).T
    atoms = np.stack([m.points[picks] for m, picks in zip(measures, tuples, strict=True)])
    cost = np.einsum("m,mkd->k", alpha, (atoms - np.einsum("m,mkd->kd", alpha, atoms)) ** 2)
    picked = [sparse.coo_array((np.ones(len(cost)), (picks, np.arange(len(cost))))) for picks in tuples]
    return highs(cost, sparse.vstack(picked), np.concatenate([shares(m.masses) for m in measures]))


def project_columns(w, masses):
    """Each column onto the simplex of its mass, by sorting."""
    ranked = -np.sort(-w, axis=0)
    levels = (np.cumsum(ranked, axis=0) - masses) / np.arange(1, len(w) + 1)[:, None]
    return np.maximum(w - levels.max(axis=0), 0)


def algorithm_one(measures, weights, support, rho, iterations):
    """θ^(m) after some iterations from zero, and p."""
    costs = [a * squared(support, m.points) for a, m in zip(alphas(measures, weights), measures, strict=True)]
    thetas, a = [np.zeros_like(cost) for cost in costs], shares([1 / len(m.masses) for m in measures])
    for _ in range(iterations):
        p = a @ [theta.sum(axis=1) for theta in thetas]
        for m, measure in enumerate(measures):
            shift = (p - thetas[m].sum(axis=1))[:, None] / len(measure.masses)
            thetas[m] = (
                project_columns(thetas[m] + 2 * shift - costs[m] / rho, shares(measure.masses)) - shift
            )
    return thetas, a @ [theta.sum(axis=1) for theta in thetas]


def assert_proof(result, measures, weights=None, optimum=None, costs=None):
    """The plans are feasible for the barycenter, they cost the objective, and the bounds hold the optimum."""
    total = 0.0
    assert result.masses.min() >= 0
    for m, (alpha, measure) in enumerate(zip(alphas(measures, weights), measures, strict=True)):
        plan = result.plan(m).tocoo()
        assert plan.data.min() >= 0
        np.testing.assert_allclose(plan.sum(axis=1), result.masses, rtol=1e-9, atol=1e-13)
        np.testing.assert_allclose(plan.sum(axis=0), shares(measure.masses), rtol=1e-9, atol=1e-13)
        if costs is None:
            total += (
                alpha * plan.data @ ((result.points[plan.row] - measure.points[plan.col]) ** 2).sum(axis=1)
            )
        else:
            total += alpha * plan.data @ costs[m][plan.row, plan.col]
    np.testing.assert_allclose(result.objective, total, rtol=1e-9, atol=1e-28)
    if optimum is not None:
        assert result.objective >= optimum * (1 - 1e-8) - 1e-28
        assert result.lower_bound is None or result.lower_bound <= optimum * (1 + 1e-8) + 1e-28


def constrained_optimum(measures, weights, costs, lower=0, upper=1, linear=None, caps=None):
    objective, equalities, right = fixed_lp(measures, weights, costs)
    rows = len(costs[0])
    arcs = len(objective) - rows
    most = np.full(arcs, np.inf) if caps is None else np.concatenate([cap.ravel() for cap in caps])
    bounds = np.column_stack(
        [np.r_[np.zeros(arcs), np.zeros(rows) + lower], np.r_[most, np.zeros(rows) + upper]]
    )
    if linear is not None:
        more = sparse.hstack([sparse.csr_array((len(linear[0]), arcs)), linear[0]])
        equalities, right = sparse.vstack([equalities, more]), np.r_[right, linear[1]]
    return highs(objective, equalities, right, bounds=bounds)


def unbalanced_optimum(measures, weights, support, gamma):
    """Definition 2 as a conic program, with the distance to B as a minimum over p."""
    import cvxpy

    plans = [cvxpy.Variable((len(support), len(m.masses)), nonneg=True) for m in measures]
    p, pairs = cvxpy.Variable(len(support)), list(zip(plans, measures, strict=True))
    cost = sum(
        a * cvxpy.sum(cvxpy.multiply(squared(support, m.points), plan))
        for a, (plan, m) in zip(alphas(measures, weights), pairs, strict=True)
    )
    apart = cvxpy.hstack([(cvxpy.sum(plan, axis=1) - p) / len(m.masses) ** 0.5 for plan, m in pairs])
    sums = [cvxpy.sum(plan, axis=0) == m.masses for plan, m in pairs]
    return cvxpy.Problem(cvxpy.Minimize(cost + gamma * cvxpy.norm(apart)), sums).solve(
        solver="CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9
    )


def general_one(measures, weights, support, rho, draws, gamma=None):
    """Algorithm 1 with line 5's t and line 6's index sets. Returns every θ along the way."""
    costs = [a * squared(support, m.points) for a, m in zip(alphas(measures, weights), measures, strict=True)]
    sizes = np.array([len(m.masses) for m in measures])
    path = [[np.zeros_like(cost) for cost in costs]]
    for drawn in draws:
        thetas = list(path[-1])
        sums = np.array([theta.sum(axis=1) for theta in thetas])
        apart = shares(1 / sizes) @ sums - sums
        pull = rho * np.sqrt((apart**2 / sizes[:, None]).sum())
        t = 1 if gamma is None or pull <= gamma else gamma / pull
        for m in drawn:
            shift = t * apart[m][:, None] / sizes[m]
            masses = shares(measures[m].masses) if gamma is None else measures[m].masses
            thetas[m] = project_columns(thetas[m] + 2 * shift - costs[m] / rho, masses) - shift
        path.append(thetas)
    return path


def revisited(measures, weights, support, rho, iterations, boost=1, cap=np.inf):
    """θ^(m) of MAM-R or MAM-H, from a uniform p."""
    costs = [a * squared(support, m.points) for a, m in zip(alphas(measures, weights), measures, strict=True)]
    rows, a = len(support), shares([1 / len(m.masses) for m in measures])
    thetas = [np.tile(shares(m.masses) / rows, (rows, 1)) for m in measures]
    for _ in range(iterations):
        p = a @ [theta.sum(axis=1) for theta in thetas]
        p -= (p.sum() - 1) / rows
        for m, theta in enumerate(thetas):
            size = theta.shape[1]
            beta = (p - theta.sum(axis=1))[:, None] / size + (
                shares(measures[m].masses) - theta.sum(axis=0)
            ) / rows
            beta += (theta.sum() - 1) / (rows * size)
            thetas[m] = np.clip(theta + 2 * boost * beta - boost * costs[m] / rho, 0, cap) - beta
    return thetas


def random_problem(seed, rows=12, **sizes):
    measures, weights = random_measures(seed, **sizes)
    return (
        measures,
        weights,
        1.5 * np.random.default_rng(seed + 99).normal(size=(rows, measures[0].dimension)),
    )
