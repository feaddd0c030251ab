"""How much is compiled, and how often. XLA takes about as long over each kernel, so their number is a budget."""

import jax
import pytest
from cases import Taxed, standard

import jaxhet as jh
from jaxhet.core.tracing import trace

one_xla = pytest.mark.skipif(jax.__version_info__[:2] != (0, 10), reason="each version of XLA fuses differently")


def kernels(function, argument):
    lowered = jax.jit(function).lower(argument)
    return lowered.compile({"xla_cpu_use_fusion_emitters": True}).as_text().count("fusion(")


@pytest.mark.kernels
@pytest.mark.slow
@one_xla
@pytest.mark.parametrize(("gradient", "budget"), [(False, 575), (True, 1210)])
def test_kernels_of_an_equilibrium_and_its_gradient(gradient, budget):
    like = standard(120)

    def capital(beta):
        household = jh.ConsumptionSaving(beta=beta, gamma=1.0, income=like.income, grid=like.grid)
        return jh.equilibrium(jh.Aiyagari(household, alpha=0.11, delta=0.025, productivity=0.88)).values["K"]

    assert kernels(jax.value_and_grad(capital) if gradient else capital, 0.98) <= budget


@pytest.mark.kernels
@pytest.mark.slow
@one_xla
def test_kernels_of_a_whole_equilibrium_on_a_traced_grid():
    """Here XLA no longer merges repeated work inside the search, such as the masses that each check reads."""
    assert kernels(jh.equilibrium, jh.models.krusell_smith(nodes=120)) <= 750


@pytest.mark.usage
@pytest.mark.slow
def test_an_equilibrium_traced_twice_is_one_program():
    """Otherwise each `calibrate` and `sweep` would compile anew."""

    def rate(given):
        economy = jh.models.aiyagari(beta=given["beta"], states=2, nodes=30)
        return jh.equilibrium(economy).values["r"]

    first, second = (trace(rate, {"beta": beta}, ["beta"]) for beta in (0.95, 0.9))
    assert first == second and not first.opaque


def test_new_values_do_not_trace_a_household_again():
    traces = []

    class Counted(Taxed):
        def net_earnings(self, inputs):
            traces.append(1)
            return inputs["w"] * self.income.states[:, None]

    def rate(beta, sd, top, alpha):
        like = standard(30, sd=sd, top=top, states=2)
        household = Counted(beta=beta, gamma=2, income=like.income, grid=like.grid)
        return jh.equilibrium(jh.Aiyagari(household, alpha=alpha, delta=0.08), method=jh.Lottery()).values["r"]

    first, count = rate(0.95, 0.5, 200.0, 0.3), len(traces)
    assert rate(0.93, 0.4, 150, 0.33) > first
    assert len(traces) == count
