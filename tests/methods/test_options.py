"""No option is silently ignored: for every method it changes the run, draws a warning, or is refused."""

import re

import numpy as np
import pytest

import streambary as sb
from references import random_problem
from streambary.methods import METHODS

pytestmark = pytest.mark.both_ways

MEASURES, _, SUPPORT = random_problem(8, count=4, dimension=2, most=8)
BASE = {"support": SUPPORT, "tol": 0, "max_iter": 8}
CHANGES = {
    "weights": {"weights": [5, 1, 1, 1]},
    "support": {"support": SUPPORT + 0.3},
    "power": {"cost": sb.Power(3)},
    "matrices": {"cost": [np.random.default_rng(0).random((12, len(m.masses))) for m in MEASURES]},
    "gamma": {"gamma": 0.1},
    "bounds": {"constraint": sb.Bounds(lower=0.07)},
    "sparsity": {"constraint": sb.Sparsity(1)},
    "capacity": {"constraint": sb.PlanCapacity(0.1)},
    "max_iter": {"max_iter": 4},
    "tol": {"tol": 1e9},
}


def outcome(method, **options):
    # moving-atoms needs free support, which no method takes with another cost or with a constraint.
    free = method == "moving-atoms" and not options.keys() & {"cost", "constraint"}
    base = BASE | {"support": "free"} if free else BASE
    result = sb.barycenter(MEASURES, method=method, **base | options)
    return result.objective, result.iterations


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("method", METHODS)
def test_an_option_counts_or_is_refused_before_any_work(method, change, tmp_path):
    try:
        changed = outcome(method, store=tmp_path / "run", **CHANGES[change])
    except sb.InputError as error:
        assert not (tmp_path / "run").exists()
        able = re.search(r"Use one that can: (.*)\.", str(error))[1].split(", ")
        assert outcome(able[-1], **CHANGES[change]) != outcome(able[-1])
    else:
        assert changed != outcome(method)


@pytest.mark.parametrize("method", METHODS)
def test_an_option_with_nothing_to_act_on_draws_a_warning(method):
    with pytest.warns(UserWarning, match="without a store"):
        outcome(method, checkpoint_every=5)
    if METHODS[method]().random:
        assert outcome(method, seed=3) != outcome(method)
    else:
        with pytest.warns(UserWarning, match="seed has no effect"):
            outcome(method, seed=3)


@pytest.mark.parametrize(
    "method",
    [
        sb.FullMAM(rho=9),
        sb.FullMAM(start="zero"),
        sb.FullMAM(batch=2),
        sb.FullMAM(stop="p"),
        sb.RevisitedMAM(rho=9),
        sb.RevisitedMAM(boost=2),
    ],
    ids=repr,
)
def test_every_setting_of_a_method_counts(method):
    runs = [
        sb.barycenter(MEASURES, method=m, **BASE | {"tol": 0.02, "max_iter": 15})
        for m in (method, type(method)())
    ]
    assert (runs[0].theta(0) != runs[1].theta(0)).any()


def test_combinations_that_no_method_serves():
    for options in (
        {"gamma": 1, "constraint": sb.Mean([0, 0])},
        {"constraint": [sb.Sparsity(2), sb.Bounds()]},
    ):
        with pytest.raises(sb.InputError, match="No method combines"):
            outcome("mam", **options)
    with pytest.raises(sb.InputError, match="listed support"):
        outcome("mam", support="free", constraint=sb.Mean([0, 0]))
