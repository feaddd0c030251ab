import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import REFERENCE, Bonds, Taxed, quick_only, standard
from numpy.testing import assert_allclose

import jaxhet as jh

m = jh.moments


@pytest.mark.accelerator
@pytest.mark.reference
def test_krusell_smith_steady_state_both_ways():
    expected = REFERENCE["krusell_smith"]["steady_state"]

    def economy(beta, productivity=expected["Z"], top=200.0):
        return jh.Aiyagari(standard(500, beta=beta, top=top), alpha=0.11, delta=0.025, productivity=productivity)

    solved = jh.equilibrium(economy(expected["beta"]), method=jh.Lottery())
    for name in ("K", "w", "C", "I"):
        assert_allclose(solved.values[name], expected[name], rtol=1e-8)
    assert_allclose([solved.values["r"], solved.values["Y"]], [0.01, 1], rtol=1e-7)
    assert abs(solved.values["goods_market"]) < 1e-10

    swapped = jh.equilibrium(economy(0.95), method=jh.Lottery(), free=["household.beta"], targets={"r": 0.01})
    assert_allclose(swapped.economy.household.beta, expected["beta"], rtol=1e-10)

    richer = jh.equilibrium(economy(expected["beta"], 1.05 * expected["Z"]), method=jh.Lottery())
    assert_allclose(richer.values["K"] / solved.values["K"], 1.05635030, rtol=1e-8)


@pytest.mark.accelerator
@pytest.mark.reference
@pytest.mark.slow
def test_the_degm_papers_economy():
    expected = REFERENCE["investment_risk"]
    solved = jh.equilibrium(jh.models.investment_risk(nodes=100))
    assert_allclose(solved.values["K"], expected["K"], atol=0.002)
    assert_allclose(m.gini(solved.population, "assets"), expected["gini"], atol=0.0002)
    assert all(word in str(solved) for word in ("30.02", "goods_market", "asset market residual", "euler error"))

    papers = jh.equilibrium(solved.economy, method=jh.DEGM(form="policy", interpolation="pchip"))
    assert_allclose(papers.values["K"], 30.02, atol=0.005)
    assert_allclose(m.gini(papers.population, "assets"), 0.2418, atol=0.0003)


@pytest.mark.parametrize(("bonds", "limit"), [(None, -2.0), (None, -0.05), (3.0, 0.0)])
def test_huggett_clears_both_markets(bonds, limit):
    economy = jh.Huggett(standard(60, beta=0.96, gamma=3.0, persistence=0.8, low=limit), bonds=bonds)
    solved = jh.equilibrium(economy, method=jh.Lottery())
    assert_allclose(m.mean(solved.population, "assets"), bonds or 0, atol=1e-8)
    assert abs(solved.values["goods_market"]) < 1e-8
    assert solved.values["r"] < 1 / 0.96 - 1


@pytest.mark.parametrize("start", quick_only([0.9, 1.0], 1.0))
def test_a_users_own_economy_and_its_inverse_problem(start):
    base = standard()
    economy = Bonds(Taxed(beta=0.98, gamma=2, income=base.income, grid=np.asarray(base.grid)), debt=5.6)
    r = jh.equilibrium(economy).values["r"]
    same = jh.stationary(standard(beta=0.98, gamma=2.0), {"r": r, "w": 1 - r * 5.6})
    assert_allclose(m.mean(same, "savings"), 5.6, rtol=1e-9)

    elsewhere = eqx.tree_at(lambda economy: economy.household.beta, economy, start)
    inverse = jh.equilibrium(elsewhere, free=["household.beta"], targets={"r": r})
    assert_allclose(inverse.economy.household.beta, 0.98, rtol=1e-10)


class LaborAndBonds(jh.Economy):
    household: jh.Household

    def guess(self):
        return {"r": 0.005, "N": 1.0}

    def inputs(self, past, now):
        return {"r": now["r"], "w": 1 / 1.2, "skill_transfer": now["N"] / 6 - 5.6 * now["r"]}

    def conditions(self, past, now, future, totals):
        return {"bonds": totals["savings"] - 5.6, "labor": totals["effective_labor"] - now["N"]}


def working(nodes):
    base = standard(nodes, top=150.0)
    return jh.LaborSupply(beta=0.986, gamma=2.0, frisch=0.5, disutility=0.8, income=base.income, grid=base.grid)


@pytest.mark.reference
def test_two_parameters_are_swapped_for_two_targets():
    expected = REFERENCE["one_asset_hank"]["steady_state"]
    free, targets = ["household.beta", "household.disutility"], {"r": 0.005, "N": 1.0}
    solved = jh.equilibrium(LaborAndBonds(working(500)), method=jh.Lottery(), free=free, targets=targets)
    household = solved.economy.household
    assert_allclose([household.beta, household.disutility], [expected["beta"], expected["vphi"]], rtol=1e-5)
    assert_allclose(m.mean(solved.population, "hours"), expected["N"], rtol=1e-5)


def test_aiyagari_solves_for_labor_when_households_choose_it():
    solved = jh.equilibrium(jh.Aiyagari(working(60), alpha=0.11, delta=0.025), method=jh.Lottery(tail="truncate"))
    assert_allclose(solved.values["L"], m.mean(solved.population, "effective_labor"), rtol=1e-9)
    assert abs(solved.values["goods_market"]) < 1e-5


class Solow(jh.Economy):
    saving: float

    def guess(self):
        return {"K": 1.0}

    def conditions(self, past, now, future, totals):
        return {"capital": 0.9 * past["K"] + self.saving * past["K"] ** 0.5 - now["K"]}


def test_an_economy_without_households():
    def capital(saving):
        return jh.equilibrium(Solow(saving), guess={"K": 3.0}).values["K"]

    assert_allclose([capital(0.2), jax.grad(capital)(0.2), jax.hessian(capital)(0.2)], [4, 40, 200])


def test_bounds_hold_whatever_the_guess_and_with_free_parameters():
    class Bounded(jh.Economy):
        level: float

        def guess(self):
            return {"x": jnp.full(2, 0.5)}

        def bounds(self):
            return {"x": (None, 1.0)}

        def conditions(self, past, now, future, totals):
            return {"gap": (now["x"] - self.level) * (now["x"] - 1.6)}

        def report(self, past, now, future, totals):
            return {"sum": now["x"].sum()}

    assert_allclose(jh.equilibrium(Bounded(0.3), guess={"x": 1.5}).values["x"], [0.3, 0.3], strict=True)
    with pytest.raises(jh.SolveError, match="outside its bounds"):
        jh.equilibrium(Bounded(0.3), free="level", targets={"sum": 2.2})


def test_new_values_do_not_recompile():
    traces = []

    class Counted(Solow):
        def guess(self):
            traces.append(1)
            return {"K": 3.0}

    for saving in (0.2, np.float64(0.3), jnp.asarray(0.25), 1):
        assert_allclose(jh.equilibrium(Counted(saving), guess={"K": 100 * saving**2 + 1}).values["K"], 100 * saving**2)
    assert len(traces) == 1


class Illiquid(jh.Economy):
    """With `pegged=1` the rate is fixed, and the condition is no longer the bond market's."""

    household: jh.Household
    bonds: float
    pegged: float = 0.0

    def guess(self):
        return {"r": -0.02}

    def inputs(self, past, now):
        return {"r": past["r"], "w": 1.0}

    def conditions(self, past, now, future, totals):
        return {"bonds": totals["savings"] - self.bonds + self.pegged * (now["r"] + 0.2)}


def test_an_economy_without_liquidity_is_refused_unless_something_else_sets_the_rate():
    def rate(bonds, pegged=0.0, guess=-0.02):
        economy = Illiquid(standard(30, states=3, beta=0.95, gamma=2.0), bonds, pegged)
        return jh.equilibrium(economy, method=jh.Lottery(), guess={"r": guess}).values["r"]

    for guess in (-0.6, -0.02):
        with pytest.raises(jh.SolveError, match="not locally unique"):
            rate(0.0, guess=guess)
    assert_allclose(rate(0.0, pegged=1.0), -0.2)
    income = standard(30, states=3).income
    highest = np.min(income.states**-2 / (0.95 * income.transition @ income.states**-2)) - 1
    assert_allclose(rate(1e-6), highest, atol=1e-5)


def test_a_subclass_keeps_the_proofs_of_its_economy_only_for_what_it_leaves_alone():
    class Same(jh.Aiyagari):
        pass

    class Taxed(jh.Aiyagari):
        def inputs(self, past, now):
            return {name: 0.9 * x for name, x in super().inputs(past, now).items()}

    own = jh.models.aiyagari(states=2, nodes=30)
    same, taxed = (kind(own.household, alpha=0.3, delta=0.1).known_beforehand() for kind in (Same, Taxed))
    assert own.known_beforehand().independent and not same.independent
    assert same.proven and not taxed.proven
    assert taxed.presumed and taxed.bounds_only_guide


def descendants(kind):
    for child in kind.__subclasses__():
        yield child
        yield from descendants(child)


def test_every_built_in_economy_is_declared_proven():
    """The mark is not inherited, since a subclass may change the accounts. Without it a model is only slower."""
    assert jh.models.__all__  # which imports them
    own = [kind for kind in descendants(jh.Economy) if kind.__module__.startswith("jaxhet.")]
    assert len(own) > 10
    assert not [kind.__name__ for kind in own if kind._proven_class is not kind]


def test_a_report_that_hides_an_unknown_is_warned_of():
    class Annualised(jh.Economy):
        def guess(self):
            return {"r": 0.0}

        def conditions(self, past, now, future, totals):
            return {"rule": now["r"] - 0.01}

        def report(self, past, now, future, totals):
            return {"r": 4 * now["r"]}

    with pytest.warns(UserWarning, match="'r', which is also an unknown"):
        assert_allclose(jh.equilibrium(Annualised()).values["r"], 0.01)
