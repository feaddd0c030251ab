"""Random households of every kind, at rest and on a path, against exact elimination and value function iteration."""

import inspect

import numpy as np
import pytest
from cases import quick_only
from numpy.testing import assert_allclose
from properties import elimination
from properties.census import cases_of
from properties.judge import Case, judge
from properties.kinds import KINDS

import jaxhet as jh
from jaxhet.core.parameters import named_parameters

# On these seeds every parameter moves at once.
QUICK = [
    Case("ConsumptionSaving", 0),
    Case("ConsumptionSaving", 8, degm=True),
    Case("patience", 0),
    Case("income-risk", 0),
    Case("death", 0),
    Case("limit", 0),
    Case("spread", 0),
    Case("floor", 0),
    Case("LaborSupply", 0),
    Case("EpsteinZin-by-state", 0),
    Case("PermanentIncome", 0),
    Case("Types", 0),
    Case("DiscreteChoice-sectors", 0),
    Case("RiskyShare-EpsteinZin", 0),
    Case("LifeCycle-dynasty", 0),
    Case("TwoAsset-convex", 0),
]
LEAST_SEEDS = 12


@pytest.mark.parametrize("case", QUICK, ids=lambda case: f"{case.name}-{case.seed}")
def test_a_household_is_right_when_all_its_parameters_move(case):
    verdict = judge(case)
    assert case.moving == case.kind.moving
    assert verdict.outcome == "right", verdict


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_none_is_wrong_and_most_are_solved_when_each_parameter_moves_in_turn(name):
    cases = cases_of(name, range(max(LEAST_SEEDS, len(KINDS[name].moving) + 1)))
    verdicts = {str(case): judge(case) for case in cases}
    assert not {case: verdict.errors for case, verdict in verdicts.items() if verdict.outcome == "wrong"}
    assert np.mean([verdict.outcome == "right" for verdict in verdicts.values()]) > 0.5, verdicts


@pytest.mark.slow
@pytest.mark.parametrize("seed", [7, 1005, 1024])
def test_a_patient_household_with_a_fixed_cost_is_right(seed, monkeypatch):
    assert judge(Case("TwoAsset-fixed", seed)).outcome != "wrong"  # the usual illiquid top binds
    monkeypatch.setattr("properties.kinds.ILLIQUID", np.asarray(jh.grids.geometric(0.0, 3000.0, 56)))
    verdict = judge(Case("TwoAsset-fixed", seed))
    assert verdict.outcome == "right" or verdict.refusal.startswith("path"), verdict
    assert verdict.outcome != "wrong", verdict


@pytest.mark.parametrize("name", quick_only([case.name for case in QUICK if not case.degm], "EpsteinZin-by-state"))
def test_a_path_that_is_one_date_late_is_found_wrong(name):
    assert judge(Case(name, 0), delay=1).outcome == "wrong"


def test_every_shipped_household_and_every_parameter_of_it_is_drawn():
    built = set()
    for name, kind in KINDS.items():
        _, steady, _ = Case(name, 0).drawn()
        household = kind.build(steady, kind.grid)
        built.add(type(household))
        undrawn = {path.split(".")[-1] for path in named_parameters(household) if path not in steady}
        # A profile replaces its parameter, and `PermanentIncome` has a certain `income` unless it is given one.
        replaced = {path.split(".")[-1] for path in steady if path.startswith("profiles.")}
        certain = {"states", "transition"} if name == "PermanentIncome" else set()
        assert undrawn <= {"grid", "illiquid_grid"} | replaced | certain, name
    shipped = {x for x in (getattr(jh, name) for name in jh.__all__) if inspect.isclass(x)}
    bases = {jh.Household, jh.OneAssetHousehold, jh.StagedHousehold}
    assert {x for x in shipped if issubclass(x, jh.Household | jh.LifeCycle)} - bases <= built


def test_elimination_is_exact_for_a_chain_that_hardly_mixes():
    matrix = np.array([[0.5, 0.5, 0], [0, 1, 1e-40], [0, 3e-40, 1]])
    assert_allclose(elimination.stationary(matrix), [0, 0.75, 0.25], rtol=1e-14)
    with pytest.raises(elimination.NotUniqueError):
        elimination.stationary(np.eye(2))


@pytest.mark.slow
def test_rounding_noise_at_the_top_of_an_asset_that_nobody_holds_is_no_refusal():
    assert judge(Case("TwoAsset-random", 1009)).outcome == "right"
