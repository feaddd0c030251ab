"""Each stage by itself, on tiny arrays and with no solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhet as jh
from jaxhet.stages import Axis, Branch, Consume, Forget, Logit, Markov, Period, Portfolio, Remap, Survive, Switch, Trade
from jaxhet.stages.moves import drawn, pushed
from jaxhet.stages.space import points_of, shape_of

INPUTS = {"r": 0.02, "w": 1.0, "r_illiquid": 0.04}
INCOME = jh.MarkovChain([0.5, 1.3], [[0.8, 0.2], [0.1, 0.9]])
RETURNS = jh.MarkovChain([0.8, 1.3], [[0.45, 0.55]] * 2)
KIND, OPTION, STATE = Axis("kind", 2), Axis("option", 3), Axis("state", 2)
CHANCES = np.array([[0.2, 0.3, 0.5], [0.6, 0.4, 0.0]])


def payoff(points, _):
    return 0.1 * points["option"] * jnp.sqrt(1 + points["assets"]) - 0.2 * points["kind"] * points["option"]


def effort(value, points, _):
    """The chance `p` of the second branch costs `4 p^2`."""
    chance = (value[:, 1:] - value[:, :1]) / 8
    return jnp.where(points["found"] == 1, chance, 1 - chance), 4 * chance**2


def consume(grid):
    household = jh.ConsumptionSaving(beta=0.9, gamma=2.0, income=INCOME, grid=grid)
    return Consume(household, scales={"w": np.array([0.8, 1.0])})


CHANCE_ALONE = {
    "Markov": lambda _: Markov("state", INCOME),
    "Switch": lambda _: Switch("kind", OPTION, CHANCES),
    "Forget": lambda _: Forget("kind"),
    "Branch": lambda _: Branch(OPTION, CHANCES[:, :, None, None]),
    "Remap": lambda _: Remap("assets", lambda points, _: 0.1 + points["assets"] * (0.6 + 0.3 * points["kind"])),
}
STAGES = CHANCE_ALONE | {
    "chosen Branch": lambda _: Branch(Axis("found", 2), choose=effort),
    "Logit": lambda _: Logit(OPTION, payoff, 0.4),
    "Survive": lambda _: Survive(np.array([0.9, 0.8]), jh.WarmGlow(strength=1.0, shift=1.0, gamma=2.0)),
    "Consume": consume,
    "Portfolio": lambda grid: Portfolio(consume(grid), RETURNS),
    "Trade": lambda grid: Trade(consume(grid), jh.ConvexCost(chi0=0.25, chi1=1.0)),
}


def later_values(space):
    """A concave value that differs along every axis, its slopes, and a further value to be carried along."""
    points = points_of(space)
    wealth = 1 + points["assets"] + 0.5 * points["state"]
    wealth += sum(0.3 * points[name] for name in ("kind", "option", "found") if name in points)
    values = {"V": -1 / wealth, "V_assets": wealth**-2, "other": jnp.sin(3 * wealth)}
    if "illiquid" in points:
        illiquid = 1 + points["illiquid"]
        values |= {"V": values["V"] - 0.5 / illiquid, "V_illiquid": 0.5 / illiquid**2}
        values["other"] += jnp.cos(illiquid)
    return {name: jnp.broadcast_to(x, shape_of(space)) for name, x in values.items()}


def stepped(name, nodes=5):
    """The space as the stage begins, the values as it ends, its step and its moves."""
    grid = jnp.asarray(4 * np.linspace(0, 1, nodes) ** 1.5)
    stage = STAGES[name](grid)
    space = (KIND, STATE, Axis("assets", grid), *[Axis("illiquid", 1.5 * grid)] * (name == "Trade"))

    @jh.jit
    def step():
        later = later_values(stage.space_after(space))
        found = stage.backward(later, space, INPUTS)
        return later, found.earlier, stage.moves(found.choice, space)

    return space, *step()


def masses(space):
    return np.random.default_rng(0).dirichlet(np.ones(np.prod(shape_of(space)))).reshape(shape_of(space))


@pytest.mark.parametrize("name", [name for name in STAGES if name != "Survive"])
def test_moves_keep_mass_and_are_the_transpose_of_the_step_and_the_law_of_the_draws(name):
    space, later, earlier, moves = stepped(name)
    mass = masses(space)
    after = jh.jit(pushed)(moves, mass)
    assert after.shape == later["other"].shape and np.min(after) >= 0
    assert_allclose(after.sum(), 1, rtol=1e-14)
    if name != "Portfolio":  # which reads values at the nodes of savings, and moves households in one lottery
        assert_allclose(np.sum(mass * earlier["other"]), np.sum(after * later["other"]), rtol=1e-12)

    agents = 40_000
    start = np.random.default_rng(1).choice(mass.size, agents, p=mass.ravel()).astype(np.int32)
    places = jh.jit(drawn)(moves, jax.random.key(0), start, mass)
    counted = np.bincount(places, minlength=after.size).reshape(after.shape) / agents
    assert np.all(np.abs(counted - after) <= 5 * np.sqrt(after / agents))


@pytest.mark.parametrize("name", STAGES)
def test_marginal_values_are_the_slopes_of_the_value(name):
    """Summed over cells, so that the errors of linear interpolation cancel."""
    space, _, earlier, _ = stepped(name, nodes=60)
    for place, axis in enumerate(space[2:], start=2):
        value, slope = (
            np.moveaxis(np.broadcast_to(earlier[x], shape_of(space)), place, -1) for x in ("V", f"V_{axis.name}")
        )
        rise = np.cumsum(np.diff(axis.points) * (slope[..., 1:] + slope[..., :-1]) / 2, axis=-1)
        assert_allclose(rise, value[..., 1:] - value[..., :1], atol=4e-3 * rise.max())


def test_a_logit_leaves_out_what_is_forbidden_or_unaffordable():
    space = (STATE, Axis("assets", jnp.array([0.0, 1.0])))
    value = np.random.default_rng(0).normal(size=(3, 2, 2))
    feasible = np.ones((3, 2, 2))
    feasible[1, :, 0] = 0
    stage = Logit(OPTION, np.array([0.0, 0.5, -np.inf])[:, None, None], 0.4)
    step = stage.backward({"V": value, "V_assets": np.exp(value), "feasible": feasible}, space, INPUTS)
    odds = feasible * np.exp((value + np.array([0.0, 0.5, -np.inf])[:, None, None]) / 0.4)
    assert_allclose(step.variables["probability"], odds / odds.sum(axis=0), rtol=1e-13)
    assert_allclose(step.earlier["V"], 0.4 * np.log(odds.sum(axis=0)), rtol=1e-13)


GRID = jnp.linspace(0.0, 4.0, 5)
ASSETS, DRAW = Axis("assets", GRID), Markov("state", INCOME)
SAVER = jh.ConsumptionSaving(beta=0.9, gamma=2.0, income=INCOME, grid=GRID)
SAVE = Consume(SAVER)


@pytest.mark.parametrize(
    ("space", "stages", "message"),
    [
        ((STATE, ASSETS), [], "exactly one stage that chooses savings"),
        ((STATE, ASSETS), [SAVE, Consume(SAVER), DRAW], "exactly one stage that chooses savings"),
        ((STATE, ASSETS), [DRAW, SAVE], "as its last stage"),
        ((STATE, ASSETS), [Logit(OPTION, 0.0, 1.0), SAVE, DRAW], "Add a Forget or a Switch"),
        ((STATE, ASSETS), [Survive(0.9), SAVE, DRAW], "Survive must come after"),
        ((STATE, KIND, ASSETS), [SAVE, DRAW], 'must come right after "state"'),
        ((KIND, STATE, ASSETS), [SAVE, Forget("king"), DRAW], "Unknown axis 'king'"),
    ],
)
def test_a_badly_built_period_is_refused(space, stages, message):
    with pytest.raises(jh.SolveError, match=message):
        Period(space, stages)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Logit(OPTION, np.zeros(3), 1.0), r"must broadcast to \(kind, option, state, assets\)"),
        (lambda: Logit(OPTION, np.arange(5.0), 1.0), "must be a function, so that it has a slope"),
        (lambda: Branch(OPTION), "either probability, or choose="),
        (lambda: Branch(OPTION, lambda points, _: points["assets"]), "cannot depend on assets"),
        (lambda: Switch("kind", OPTION, np.eye(2)), r"need the shape \(2, 3\)"),
        (lambda: Markov("assets", INCOME), "has 5 points, but its chain 2"),
        (lambda: Remap("kind", lambda points, _: points["kind"]), "For another axis use Switch"),
        (lambda: Consume(SAVER, scales={"w": np.ones(3)}), r"the discrete axes are \(2,\)"),
    ],
)
def test_a_badly_built_stage_is_refused(build, message):
    space = (KIND, STATE, ASSETS)
    with pytest.raises(jh.SolveError, match=message):
        stage = build()
        stage.backward(later_values(stage.space_after(space)), space, INPUTS)
