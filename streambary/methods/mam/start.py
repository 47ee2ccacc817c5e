"""The first pattern of a problem without levels: the plans of a rough barycenter."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streambary.engine.executor import Executor
from streambary.engine.solver import Standing
from streambary.methods.mam import pattern, repair
from streambary.methods.mam.certifier import Certifier
from streambary.methods.mam.models import model_of
from streambary.methods.mam.parameters import Parameters
from streambary.methods.mam.state import State
from streambary.methods.mam.weights import typical_weight
from streambary.methods.rounding.answers import places
from streambary.methods.rounding.target import ByPaths
from streambary.methods.start.rough import Rough, rough_barycenter
from streambary.methods.start.tuning import first_rho
from streambary.problem.division import split
from streambary.problem.problem import Problem

# ρ in typical costs over the atoms of a measure. It settles above the plain guess of 1.
ROUGH_RHO = 5.0


def from_rough(
    run: Executor, standing: Standing, bounds: list[int], certifier: Certifier, rough: Rough | None = None
) -> Standing:
    problem, model, rough = run.problem, model_of(run.problem), rough or rough_barycenter(run, bounds)
    items = list(zip(split(problem, bounds, rough.f), rough.plans, strict=True))
    rows, place = rough.rows, np.arange(rough.rows.size)
    if (standing_rows := model.standing_rows()) is not None:
        rows = problem.rows.subset(standing_rows)
        place = places(standing_rows, problem.rows.size)[rough.rows.numbers]
        place[place < 0] = rows.nearest(rough.rows.points[place < 0]) if (place < 0).any() else 0
    blocks = run.viewing(Problem.softened).map(pattern.first_pattern, items, rows, place, model.starts_cold)
    rho = ROUGH_RHO * min(first_rho(problem) * typical_weight(problem), problem.marginals.price)
    total = problem.marginals.at_one_point(problem.totals, problem.weights)[0]
    masses, parameters = (
        np.bincount(place, total * rough.masses, rows.size),
        Parameters(rho, penalty=certifier.first_penalty()),
    )
    state = State(bounds, blocks, rows.points, rows.numbers, masses, parameters)
    answer = rough.answer(run, bounds) or repair.repaired(run, state, ByPaths)
    return certifier.first_bound(run, replace(standing, state=state).improved(answer), rough.f)
