"""Every reference value for Gouin-Bonenfant and Toda (2023)."""

import functools
import json
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxhet as jh
from jaxhet import moments as m
from jaxhet.core.parameters import with_parameters
from jaxhet.distributions import rate_bounds
from jaxhet.replication import pareto_tails as paper
from jaxhet.replication.pareto_tails import ClosedForm, read_as

REFERENCE = json.loads((pathlib.Path(__file__).parents[1] / "reference" / "pareto-tails.json").read_text())
FRACTIONS = np.array(REFERENCE["axes"]["top_fractions"])


@functools.cache
def form():
    return ClosedForm(jh.models.patience_types())


@functools.cache
def exact():
    return form().equilibrium()


def rate_on_grid(top, nodes, tail):
    """The gross rate that clears the market, with the grid laid out afresh at each trial."""

    def excess(gross_rate):
        at = form().at(gross_rate)
        return float(m.mean(form().on_grid(at, top, nodes, tail), "assets")) - gross_rate * at.capital

    centre = exact().gross_rate
    return brentq(excess, centre - 0.01, (centre + form().highest_rate) / 2, xtol=1e-14)


def exact_exponent(closed, truth):
    def excess(power):
        roots = np.linalg.eigvals(truth.growth[:, None] ** power * closed.transition)
        return (1 - closed.death) * np.abs(roots).max() - 1

    return brentq(excess, 1, 500, xtol=1e-14)


@functools.cache
def on_grid(top, nodes, tail="pareto"):
    return form().on_grid(exact(), top, nodes, tail)


def table_3(solved, read):
    rows = [[on_grid(top, nodes, solved) for nodes in paper.NODES] for top in paper.TOPS]
    return [[paper.wealth_error(read_as(people, read), exact()) for people in row] for row in rows]


@functools.cache
def derivatives():
    """Of R, the exponent and W, in switching, subsistence and death, through the library's own equilibrium."""

    def outcomes(x):
        economy = jh.models.patience_types(switching=x[0], subsistence=x[1], death=x[2], top=1e9, nodes=1000)
        solved = jh.equilibrium(economy)
        gross = 1 + solved.values["r"]
        return jnp.array([gross, solved.population.tail.exponent, gross * solved.values["K"]])

    return jh.jit(jax.jacrev(outcomes))(jnp.array([0.0927, 0.7286, 0.025])).T


def patience_limit(name):
    return getattr(jh.models.patience_types().household, name)({"r": exact().gross_rate - 1})[:, 0]


CLOSED_FORM = {
    "K_RA": lambda: form().representative_capital,
    "R": lambda: exact().gross_rate,
    "wage": lambda: exact().wage,
    "K": lambda: exact().capital,
    "H": lambda: exact().human_wealth,
    "W": lambda: exact().wealth,
    "mpc": lambda: patience_limit("limiting_mpc"),
    "growth": lambda: patience_limit("limiting_growth"),
    "R_min": lambda: form().lowest_rate,
    "R_max": lambda: 1 + rate_bounds(jh.models.patience_types().household, {"w": 1.0}).infinite_mean,
    "zeta": lambda: on_grid(10, 10).tail.exponent,
    "tail_types": lambda: on_grid(10, 10).tail.types,
    "tail_exit": lambda: on_grid(10, 10).tail.exit,
    "d_R_zeta_W_by_d_q": lambda: derivatives()[0],
    "d_R_zeta_W_by_d_phi": lambda: derivatives()[1],
    "d_R_zeta_W_by_d_p": lambda: derivatives()[2],
    "grid_top10_N10": lambda: on_grid(10, 10).grid,
    "distribution_top10_N10": lambda: on_grid(10, 10).mass,
    "top_row_top100_N1000_last8": lambda: on_grid(100, 1000).law_of_motion.moves[0].rows[0, -8:],
    "wealth_error_pct_truncation": lambda: table_3("truncate", "truncate"),
    "wealth_error_pct_pareto": lambda: table_3("pareto", "pareto"),
    "wealth_error_pct_transition_only": lambda: table_3("pareto", "truncate"),
    "wealth_error_pct_sum_only": lambda: table_3("truncate", "pareto"),
    "top_shares_top1e6_N2000": lambda: m.top_share(on_grid(1e6, 2000), "assets", FRACTIONS),
    "top_shares_top100_N1000": lambda: m.top_share(on_grid(100, 1000), "assets", FRACTIONS),
    "top_shares_converged": lambda: m.top_share(on_grid(1e6, 10_000), "assets", FRACTIONS),
    "apc_error": lambda: [on_grid(top, 10).diagnostics["apc_error"] for top in paper.TOPS],
    "R_on_grid_top100_N100_pareto": lambda: rate_on_grid(100, 100, "pareto"),
    "R_on_grid_top100_N100_truncation": lambda: rate_on_grid(100, 100, "truncate"),
    "published_K_RA": lambda: form().representative_capital,
    "published_zeta": lambda: on_grid(10, 10).tail.exponent,
    "published_top_shares_pct": lambda: 100 * m.top_share(on_grid(1e6, 2000), "assets", FRACTIONS)[3:],
    "published_table3_truncation": lambda: table_3("truncate", "truncate"),
    "published_table3_pareto": lambda: table_3("pareto", "pareto"),
    "published_billionaire_share_pct": lambda: 100 * m.top_share(on_grid(1e6, 2000), "assets", FRACTIONS)[0],
}

FIXED_R = REFERENCE["cases"]["krusell_smith"]["calibration"]["R_fixed"] - 1


@functools.cache
def ks():
    return jh.models.stochastic_beta()


@functools.cache
def ks_at_fixed_rate():
    wage = 0.64 * ((FIXED_R + 0.025) / 0.36) ** (0.36 / (0.36 - 1))
    return jh.stationary(ks().household, {"r": FIXED_R, "w": wage}, method=ks().method)


@functools.cache
def ks_solved(nodes):
    return jh.equilibrium(jh.models.stochastic_beta(nodes=nodes))


def cash(policy):
    return policy["savings"] + policy["consumption"]


def ks_consumption():
    """Our states run over employment and then patience, the reference's the other way round."""
    policy = ks_at_fixed_rate().policy
    rows = [np.interp([0, 10, 100, 1000], *row) for row in zip(cash(policy), policy["consumption"], strict=True)]
    return np.array(rows)[[0, 3, 1, 4, 2, 5]]


def ks_exponent_slope():
    people = ks_at_fixed_rate()

    def exponent(r):
        return read_as(with_parameters(unsolved(people), {"inputs.r": r}), "pareto").tail.exponent

    return jh.jit(jax.grad(exponent))(FIXED_R)


def unsolved(people):
    return jh.Population(people.household, people.inputs, people.method, people.decision, people.distribution)


def ks_equilibrium(nodes):
    return {
        f"R_top1000_N{nodes}": lambda: 1 + ks_solved(nodes).values["r"],
        f"K_top1000_N{nodes}": lambda: ks_solved(nodes).values["K"],
        f"zeta_top1000_N{nodes}": lambda: ks_solved(nodes).population.tail.exponent,
        f"top_shares_top1000_N{nodes}": lambda: m.top_share(ks_solved(nodes).population, cash, FRACTIONS[2:]),
    }


KRUSELL_SMITH = {
    "K_RA": lambda: ks().household.grid[-1] / 1000,
    "R_tail_and_R_max": lambda: 1 + np.array(rate_bounds(ks().household)),
    "mpc_condition_at_R_fixed": lambda: ks().household.mpc_condition({"r": FIXED_R}),
    "mpc_at_R_fixed": lambda: ks().household.limiting_mpc({"r": FIXED_R})[:3, 0],
    "zeta_at_R_fixed": lambda: ks_at_fixed_rate().tail.exponent,
    "d_zeta_by_d_R_at_R_fixed": ks_exponent_slope,
    "tail_types_at_R_fixed": lambda: ks_at_fixed_rate().tail.types.reshape(2, 3).sum(axis=0),
    "tail_exit_at_R_fixed": lambda: ks_at_fixed_rate().tail.exit[:3],
    "consumption_at_R_fixed": ks_consumption,
    "apc_error_at_R_fixed_top1000": lambda: ks_at_fixed_rate().diagnostics["apc_error"],
    "published_zeta": lambda: ks_at_fixed_rate().tail.exponent,
    **ks_equilibrium(1000),
    **ks_equilibrium(8000),
}


@functools.cache
def growing(log_grid=False):
    household = jh.models.random_growth(nodes=2001 if log_grid else 100).household
    household = with_parameters(household, {"grid": np.geomspace(1e-4, 1e3, 2001)} if log_grid else {})
    return jh.stationary(household, {}, method=jh.Lottery(tail="pareto"))


def power_moments():
    return [m.mean(growing(True), lambda p, power=power: p["assets"] ** power) for power in (-1, 0.5, 1, 1.25)]


RANDOM_GROWTH = {
    "zeta": lambda: growing().tail.exponent,
    "tail_types": lambda: growing().tail.types.reshape(2, 2).sum(axis=1),
    "tail_exit": lambda: growing().tail.exit.reshape(2, 2).mean(axis=1),
    "top_shares_N100": lambda: m.top_share(growing(), "assets", FRACTIONS[2:5]),
    "power_moments": power_moments,
    "power_moments_log_grid": power_moments,
    "mean_log": lambda: m.mean(growing(True), jnp.log(growing(True).policy["assets"])),
    "mean_log_log_grid": lambda: m.mean(growing(True), lambda p: jnp.log(p["assets"])),
    "published_zeta": lambda: growing().tail.exponent,
    "published_top_shares_N100": lambda: paper.interpolated_shares(growing(), FRACTIONS[2:5]),
}

COMPUTED = {"closed_form": CLOSED_FORM, "krusell_smith": KRUSELL_SMITH, "random_growth": RANDOM_GROWTH}
LONG = ("N8000", "converged", "_top1000_N1000", "by_d_q", "by_d_phi", "by_d_p")
QUICK = {
    "closed_form": ("R", "zeta", "distribution_top10_N10", "published_top_shares_pct"),
    "krusell_smith": ("published_zeta",),
    "random_growth": ("published_zeta", "published_top_shares_N100"),
}


def marks_of(case, name):
    slow = [pytest.mark.slow, pytest.mark.xdist_group(case)]
    return slow if name.endswith(LONG) else [pytest.mark.reference] + slow * (name not in QUICK[case])


@pytest.mark.parametrize(
    ("case", "name"),
    [
        pytest.param(case, name, marks=marks_of(case, name))
        for case, entries in REFERENCE["cases"].items()
        for name in entries["values"]
    ],
)
def test_reference_value(case, name):
    entry = REFERENCE["cases"][case]["values"][name]
    found, tolerance = np.asarray(COMPUTED[case][name]()), entry["tolerance"]
    assert found.shape == np.shape(entry["value"])
    assert_allclose(found, entry["value"], rtol=tolerance.get("rel", 0), atol=tolerance.get("abs", 0))


@pytest.mark.slow
def test_default_grid_meets_the_closed_form_for_any_calibration():
    draw = np.random.default_rng(0).uniform
    for trial in range(6):
        middle, gap = draw(0.88, 0.98), draw(0.005, 0.07)
        economy = jh.models.patience_types(
            beta=[middle - gap, middle, middle + gap * draw(0.3, 1)],
            switching=10 ** draw(-2.3, -0.4),
            subsistence=draw(0, 0.95),
            death=10 ** draw(-2.1, -1),
            alpha=draw(0.25, 0.45),
            delta=draw(0.02, 0.12),
            productivity=10 ** draw(-0.5, 0.7),
        )
        solved, closed = jh.equilibrium(economy), ClosedForm(economy)
        truth = closed.equilibrium()
        assert abs(1 + solved.values["r"] - truth.gross_rate) < 2e-5, trial
        assert_allclose(solved.population.tail.exponent, exact_exponent(closed, truth), rtol=2e-3)
        assert abs(solved.values["goods_market"]) < 1e-3 * solved.values["Y"]
    people = jh.equilibrium(jh.models.patience_types()).population
    converged = REFERENCE["cases"]["closed_form"]["values"]["top_shares_converged"]["value"]
    assert_allclose(m.top_share(people, "assets", FRACTIONS), converged, rtol=5e-3)


@pytest.mark.slow
def test_replication_prints_its_tables_and_draws_its_figures(tmp_path, capsys):
    paper.run(tmp_path)
    assert "-3.195" in capsys.readouterr().out
    assert sorted(path.name for path in tmp_path.iterdir()) == [f"figure-{k}.png" for k in range(3, 8)]
