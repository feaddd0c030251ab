"""Both economies of Ocampo and Robinson (2023), against an independent computation and the published tables."""

import functools
import json
import pathlib

import jax
import numpy as np
import pytest
from cases import quick_only

import jaxhet as jh
from jaxhet.models.longitudinal import overlapping_generations, return_risk
from jaxhet.replication import longitudinal_moments

m = jh.moments
REFERENCE = json.loads((pathlib.Path(__file__).parents[1] / "reference" / "longitudinal-moments.json").read_text())
INFINITE, OLG = (REFERENCE[name]["calibration"] for name in ("infinite", "olg"))


@functools.lru_cache(maxsize=2)
def solved(economy, nodes):
    return jh.equilibrium({"infinite": return_risk, "olg": overlapping_generations}[economy](nodes=nodes)).population


def poorest(people, **options):
    return m.rank_band(people, "assets", 0.0, 0.2, **options)


def top_earners(people):
    return m.rank_band(people, "earnings", 0.9, 1.0)


def mean_and_sd(people, variable, **options):
    found = m.discounted_sum(people, variable, **options)
    return found.mean, found.sd


def above_median(policy):
    return (np.arange(OLG["n_eps"]) >= OLG["n_eps"] // 2)[:, None]


def in_percent(function, *args, **options):
    return lambda people: 100 * function(people, *args, **options)


def of_poorest(variable):
    return lambda people: 100 * m.autocorrelation(people, variable, horizon=2, where=poorest(people))


def between_deciles(origin, destination, horizon):
    return lambda people: 100 * m.transitions(people, "assets", horizon=horizon, bins=10)[origin - 1, destination - 1]


def from_35(variable, horizon):
    return lambda everyone: 100 * m.autocorrelation(everyone.cohort(15), variable, horizon=horizon)


def regression(name, run):
    return {
        f"regression_{name}_coefs": lambda p: run(p).coefficients,
        f"regression_{name}_r2": lambda p: run(p).r_squared,
    }


def age_profile(name, age, where):
    def run(everyone):
        return m.profile(everyone.cohort(age - 20), "assets", where=where, quantiles=[0.99, 0.999])

    return {
        f"profile_{name}_from_{age}_by_5_mean": lambda everyone: run(everyone).mean[::5],
        f"profile_{name}_from_{age}_by_5_p99": lambda everyone: run(everyone).quantiles[::5, 0],
        f"profile_{name}_from_{age}_by_5_p999": lambda everyone: run(everyone).quantiles[::5, 1],
    }


def lifetime(variable, discount, deaths=True):
    return lambda everyone: mean_and_sd(everyone.cohort(0), variable, discount=discount, deaths=deaths)


LOG_C, LOG_Y = m.log("consumption"), m.log("earnings")
COMMON = {
    "mean_wealth": lambda p: m.mean(p, "assets"),
    "mean_consumption": lambda p: m.mean(p, "consumption"),
    "mass_at_limit_pct": in_percent(m.mass_at_limit),
    "gini_wealth": lambda p: m.gini(p, "assets"),
    **{f"top_{top:g}_share_pct": in_percent(m.top_share, "assets", top / 100) for top in (10, 1, 0.1)},
}
MOMENTS = {
    "infinite": {
        **COMMON,
        "sd_wealth": lambda p: m.sd(p, "assets"),
        "wealth_p50_p90_p99_p999": lambda p: m.quantile(p, "assets", [0.5, 0.9, 0.99, 0.999]),
        "pareto_node_slope": lambda p: m.pareto_slope(p, above=1000.0, weights="nodes"),
        "pareto_mass_weighted_slope": lambda p: m.pareto_slope(p, above=1000.0),
        "top_income_decile_mean_wealth": lambda p: m.mean(p, "assets", where=top_earners(p)),
        "top_income_decile_consumption_skewness": lambda p: m.skewness(p, "consumption", where=top_earners(p)),
        "bottom_quintile_mean_consumption": lambda p: m.mean(p, "consumption", where=poorest(p)),
        "bottom_quintile_autocorr_c_2_pct": of_poorest("consumption"),
        "bottom_quintile_autocorr_a_2_pct": of_poorest("assets"),
        "bottom_quintile_autocorr_log_eps_2_pct": of_poorest(LOG_Y),
        "bottom_quintile_autocorr_log_zeta_2_pct": of_poorest(np.log(np.tile(INFINITE["zeta_levels"], 11))[:, None]),
        **{
            f"autocorr_{name[0]}_{horizon}_pct": in_percent(m.autocorrelation, name, horizon=horizon)
            for name in ("consumption", "assets")
            for horizon in (2, 10, 50)
        },
        "decile_transitions_9_pct": in_percent(m.transitions, "assets", horizon=9, bins=10),
        **{
            f"d{origin}_d{destination}_{horizon}_pct": between_deciles(origin, destination, horizon)
            for origin, destination in ((1, 1), (1, 2), (2, 1), (10, 10))
            for horizon in (9, 10)
        },
        "top_1_stays_10_pct": lambda p: 100 * m.transitions(p, "assets", horizon=10, bins=[0.99, 1.0])[0, 0],
        **regression("c_on_a_y", lambda p: m.regression(p, "consumption", ["assets", "earnings"])),
        **regression("logc_lead2_on_logc_logy", lambda p: m.regression(p, m.lead(LOG_C, 2), [LOG_C, LOG_Y])),
        **regression("dlogc_on_dlogy", lambda p: m.regression(p, m.growth("consumption"), m.growth("earnings"))),
        "pv_earnings_mean_sd": lambda p: mean_and_sd(p, "earnings", discount=0.94),
        "pv_consumption_mean_sd": lambda p: mean_and_sd(p, "consumption", discount=0.94),
        "bottom_quintile_whole_nodes_autocorr_c_a_2_pct": lambda p: [
            100 * m.autocorrelation(p, name, horizon=2, where=poorest(p, ties="whole"))
            for name in ("consumption", "assets")
        ],
        "asymptotic_tail_exponent": lambda p: p.tail.exponent,
    },
    "olg": {
        **COMMON,
        "mean_earnings": lambda p: m.mean(p, "earnings"),
        "autocorr_a_35_40_pct": from_35("assets", 5),
        "autocorr_a_35_50_pct": from_35("assets", 15),
        "autocorr_c_35_50_pct": from_35("consumption", 15),
        "autocorr_a_35_40_and_35_50_pct": from_35("assets", [5, 15]),
        "quintile_transitions_45_65_pct": lambda p: 100 * m.transitions(p.cohort(25), "assets", horizon=20, bins=5),
        **regression(
            "a50_on_a35_y35", lambda p: m.regression(p.cohort(15), m.lead("assets", 15), ["assets", "earnings"])
        ),
        "group45_share_of_cohort_pct": lambda p: 100 * m.group_size(p.cohort(25), above_median),
        **age_profile("all", 25, None),
        **age_profile("group45", 45, above_median),
        "lifetime_earnings_undiscounted_no_death_mean_sd": lifetime("earnings", 1.0, deaths=False),
        "lifetime_earnings_undiscounted_mean_sd": lifetime("earnings", 1.0),
        "lifetime_earnings_pv_mean_sd": lifetime("earnings", 1 / (1 + OLG["r"])),
        "lifetime_consumption_pv_mean_sd": lifetime("consumption", 1 / (1 + OLG["r"])),
    },
}


def published_cases():
    for section in ("fine_grid", "published"):
        for key, entry in REFERENCE[section]["values"].items():
            economy, _, name = key.partition("@")[0].partition(".")
            # Where the published number does not reproduce, the independent computation is the target instead.
            target = entry if entry.get("reproduces", True) else {"value": entry["computed"], "atol": 2e-3, "rtol": 0}
            yield economy, entry.get("n_a", 5000), name, target


QUICK = {
    "infinite": ("mean_wealth", "top_1_share_pct", "bottom_quintile_autocorr_c_2_pct", "d1_d1_9_pct"),
    "olg": ("mean_wealth", "autocorr_a_35_40_pct"),
}


def marks_of(economy, nodes, name):
    together = pytest.mark.xdist_group(f"{economy}{nodes}")
    if nodes != 1000:
        return [pytest.mark.slow, together]
    return [pytest.mark.reference] + [pytest.mark.slow, together] * (name not in QUICK[economy])


def as_parameters(entries):
    return [
        pytest.param(*entry, id=f"{entry[0]}.{entry[2]}@{entry[1]}", marks=marks_of(*entry[:3]))
        for entry in sorted(entries, key=lambda entry: (entry[1] != 1000, *entry[:2]))
    ]


COMPUTED = [(name, 1000, key, entry) for name in MOMENTS for key, entry in REFERENCE[name]["values"].items()]


@pytest.mark.parametrize(("economy", "nodes", "name", "entry"), as_parameters([*COMPUTED, *published_cases()]))
def test_reference_value(economy, nodes, name, entry):
    found = MOMENTS[economy][name](solved(economy, nodes))
    np.testing.assert_allclose(found, entry["value"], rtol=entry["rtol"], atol=entry["atol"])


def test_defaults_are_the_papers_calibration():
    household, life = return_risk().household, overlapping_generations().household
    np.testing.assert_allclose(household.income.states, INFINITE["eps_levels"], rtol=1e-8)
    np.testing.assert_allclose(household.returns.states, INFINITE["zeta_levels"], rtol=1e-8)
    np.testing.assert_allclose(household.returns.transition, INFINITE["zeta_transition"], rtol=1e-8)
    np.testing.assert_allclose(life.survival, OLG["survival"], rtol=1e-8)
    np.testing.assert_allclose(life.input_profiles["w"] / OLG["kappa"], OLG["age_profile"], rtol=1e-8)


SIMULATED = {
    "infinite.mean_wealth": lambda panel: m.mean(panel, "assets"),
    "infinite.top_1_share_pct": MOMENTS["infinite"]["top_1_share_pct"],
    "infinite.bottom_quintile_autocorr_c_2_pct": of_poorest("consumption"),
    "infinite.bottom_quintile_autocorr_a_2_pct": of_poorest("assets"),
    "infinite.d1_d1_9_pct": between_deciles(1, 1, 9),
    "olg.autocorr_a_35_40_pct": in_percent(m.autocorrelation, "assets", horizon=5),
    "olg.autocorr_a_35_50_pct": in_percent(m.autocorrelation, "assets", horizon=15),
}


@pytest.mark.parametrize("name", quick_only(REFERENCE["monte_carlo"]["values"], "olg.autocorr_a_35_40_pct"))
def test_simulated_reference_value(name):
    economy, entry = name.partition(".")[0], REFERENCE["monte_carlo"]["values"][name]
    people = solved(economy, 1000).cohort(15) if economy == "olg" else solved(economy, 1000)
    agents, variables = REFERENCE["monte_carlo"]["n_agents"], ["assets", "consumption"]
    panel = m.simulate(people, key=jax.random.key(0), agents=agents, horizon=15, variables=variables, deaths=False)
    assert abs(SIMULATED[name](panel) - entry["value"]) <= entry["atol"]


@pytest.mark.slow
def test_the_replication_prints_both_tables_and_draws_both_figures(tmp_path, capsys):
    longitudinal_moments.run(tmp_path)
    printed = capsys.readouterr().out
    assert "nan" not in printed
    published, computed = printed.partition("Autocorrelation of a")[2].splitlines()[:2]
    assert published.split()[-4:] == computed.split()[-4:] == ["50.77", "49.80", "50.16", "49.73"]
    assert "63.94" in printed
    assert sorted(path.name for path in tmp_path.iterdir()) == ["figure-1.png", "figure-2.png"]
