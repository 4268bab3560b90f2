"""A quick sample of `python -m bench.messy`, and checks that it can tell right from wrong."""

import itertools

import numpy as np
import pytest

import gmmjax as gj
from bench.messy import calls
from bench.messy.designs import FLAWS, Design, all_pairs
from bench.messy.problems import named, problems, run
from bench.messy.verdicts import Outcome, judge

pytestmark = pytest.mark.long

SOLVABLE = [
    Design("onestep", rare="base row", trend=2, repeated="regressor", has_missing=True),
    Design(cov="cluster", se="windmeijer", inference="with_se", rare="cluster", weights="sampling"),
    Design("cue", "cluster", entry="instrumented", rare="cluster instruments", clusters="unequal"),
    Design("el", se="efficient", entry="function", rare="row", weights="frequency"),
    Design(cov="hac", is_exponential=True, restriction="implied", repeated="instrument"),
    Design(cov="cluster", is_exponential=True, rare="cluster", clusters="few"),
    Design("onestep", se="misspecification", inference="influence", entry="panel"),
    Design(se="windmeijer", entry="panel", rare="early unit", has_time_effects=True),
]
UNSOLVABLE = [
    Design(flaw="separation", is_exponential=True),
    Design(flaw="too few clusters", cov="cluster", clusters="too few"),
]


def verdict(design, data_set=0):
    return judge(design, np.random.default_rng(data_set))


@pytest.mark.parametrize("design", SOLVABLE + UNSOLVABLE, ids=str)
def test_messy_problems_are_right_or_rightly_refused(design):
    right = Outcome.RIGHTLY_REFUSED if design.flaw else Outcome.RIGHT
    for data_set in range(4):
        outcome, detail, *_ = verdict(design, data_set)
        assert outcome == right, f"data set {data_set}: {detail}"


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param("34.7", id="a bandwidth that makes plain iteration cycle"),
        pytest.param("35.0", id="a dummy that the first step sends to minus infinity"),
        pytest.param("49.1", id="a cluster's dummy in a tilted nonlinear model"),
        pytest.param("113.3", id="a first step that stalls on its way to minus infinity"),
        pytest.param("119.4", id="a unit-free first step that loses a rare base level"),
        pytest.param("246.0", id="a dummy's residual that is neither zero nor accurate"),
        pytest.param("249.2", id="rounding error that a bandwidth rule would standardise"),
    ],
)
def test_problems_that_are_rare_and_hard(name):
    [(_, (outcome, detail, *_))] = run(named(0, [name]))
    assert outcome == Outcome.RIGHT, detail


def test_the_full_run_covers_every_pair_of_options_and_every_flaw():
    designs = {problem.design for problem in itertools.islice(problems(seed=0), 3000)}
    assert set().union(*(design.covers() for design in designs)) == all_pairs()
    assert {design.flaw for design in designs} >= set(FLAWS)


def test_a_slightly_wrong_answer_is_caught(monkeypatch):
    fit = calls.Case.fit

    def with_one_outcome_changed(case):
        table = case.table.copy()
        table.loc[table["x"].idxmax(), "y"] += 0.01
        return fit(calls.Case(case.design, table))

    monkeypatch.setattr(calls.Case, "fit", with_one_outcome_changed)
    assert verdict(SOLVABLE[0]).outcome == Outcome.SILENTLY_WRONG


@pytest.mark.parametrize(
    ("design", "error", "outcome"),
    [
        (SOLVABLE[0], gj.InputError("Too few clusters."), Outcome.WRONGLY_REFUSED),
        (UNSOLVABLE[0], gj.InputError("Too few clusters."), Outcome.WRONG_CAUSE),
        (UNSOLVABLE[1], ValueError("Too few clusters."), Outcome.CRASHED),
    ],
)
def test_a_bad_refusal_is_caught(monkeypatch, design, error, outcome):
    def refuse(case):
        raise error

    monkeypatch.setattr(calls.Case, "fit", refuse)
    assert verdict(design).outcome == outcome
