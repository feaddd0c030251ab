"""Whatever users' code reads, a change between two plain-Python calls gives the new answer."""

import textwrap
import types

import equinox as eqx
import jax
import pytest
from cases import Taxed, standard
from numpy.testing import assert_allclose

import jaxhet as jh
from jaxhet.core.tracing import fresh

TAX = 0.0


@fresh
@eqx.filter_jit
def evaluate(model):
    return model.value()


def notebook(setup, expression, member="pass"):
    names = {"__name__": "__main__", "config": types.ModuleType("config")}
    source = "import dataclasses, functools, types, jax, jaxhet as jh, numpy as np\n" + textwrap.dedent(setup)
    source += f"\nclass Base(jh.Economy):\n {member}\n guess = conditions = None\n"
    source += f"class Model(Base):\n x: float\n def value(self): return self.x * ({expression})\n"
    exec(source, names)
    return names


@pytest.mark.parametrize(
    ("setup", "expression", "change"),
    [
        ("K = 2", "K", "K = 3"),
        ("K = 2", "sum(K for _ in range(1))", "K = 3"),
        ("K = 2", "globals()['K']", "K = 3"),
        ("K = {'a': [2]}", "K['a'][0]", "K['a'][0] = 3"),
        ("K = np.full(3, 2.0)", "K[1]", "K[1] = 3"),
        ("K = np.full(10**5, 2.0)", "K[777]", "K[777] = 3"),
        ("K = jax.numpy.array(2.0)", "K", "K = K + 1"),
        ("K = types.SimpleNamespace(a=2)", "K.a", "K.a = 3"),
        ("class K: a = 2", "K.a", "K.a = 3"),
        ("class C:\n def __init__(self): self.a = K\nK = 2", "C().a", "K = 3"),
        ("@dataclasses.dataclass(slots=True)\nclass C:\n a: int\nK = C(2)", "K.a", "K.a = 3"),
        ("config.K = 2", "config.K", "config.K = 3"),
        ("config.K = 2", "getattr(config, 'K')", "config.K = 3"),
        ("K = 2\ndef f(): return g()\ndef g(): return K or f()", "f()", "K = 3"),
        ("def f(): return 2", "f()", "def f(): return 3"),
        ("def f(k=2): return k", "f()", "f.__defaults__ = (3,)"),
        ("make = lambda k: lambda: k\nf = make(2)", "f()", "f = make(3)"),
        ("make = lambda k: lambda: k\nf = make(2)", "f()", "f.__closure__[0].cell_contents = 3"),
        ("K = 2\nf = jax.jit(lambda: K)", "f()", "K = 3"),
        ("K = 2\nf = functools.partial(jax.grad(lambda x: K * x), 1.0)", "f()", "K = 3"),
        ("K = 2\nf = jax.custom_jvp(lambda x: x)\nf.defjvps(lambda t, *_: K * t)", "jax.grad(f)(1.0)", "K = 3"),
    ],
)
def test_a_change_is_seen_however_it_is_read(setup, expression, change):
    names = notebook(setup, expression)
    assert evaluate(names["Model"](1.0)) == 2
    exec(change, names)
    assert evaluate(names["Model"](1.0)) == 3


@pytest.mark.parametrize(
    ("member", "change"),
    [("k = 2", "Base.k = 3"), ("k = 2", "Model.k = 3"), ("k = property(lambda self: K)", "K = 3")],
)
def test_a_class_attribute_is_seen(member, change):
    names = notebook("K = 2", "self.k", member)
    assert evaluate(names["Model"](1.0)) == 2
    exec(change, names)
    assert evaluate(names["Model"](1.0)) == 3


def test_a_function_or_an_object_in_a_field_is_seen():
    class Settings:
        pass

    class Model(eqx.Module):
        rule: object
        settings: object = eqx.field(static=True)

        def value(self):
            return self.rule() * self.settings.k

    k, settings = 1, Settings()
    settings.k = 2
    model = Model(lambda: k, settings)
    assert evaluate(model) == 2
    k = 2
    assert evaluate(model) == 4
    settings.k = 3
    assert evaluate(model) == 6


def test_nothing_is_traced_again_unless_what_it_reads_has_changed():
    setup = "K, unread, log, memo = np.ones(2), 0, [], {}"
    names = notebook(setup, "log.append(1) or memo.setdefault('k', K[0])")
    other = notebook("K = 5", "K")
    for x in (1.0, 2.0, 3.0):
        assert evaluate(names["Model"](x)) == x and evaluate(other["Model"](x)) == 5 * x
        exec("K, unread = K.copy(), unread + 1", names)
    assert names["log"] == [1]


class ReadsGlobal(Taxed):
    def net_earnings(self, inputs):
        return (1 - TAX) * inputs["w"] * self.income.states[:, None]


def test_a_households_global_reaches_stationary_and_its_gradient(monkeypatch):
    base = standard(12, states=2)

    def assets(beta):
        household = ReadsGlobal(beta=beta, gamma=2.0, income=base.income, grid=base.grid)
        people = jh.stationary(household, {"r": 0.0, "w": 1.0}, method=jh.Lottery(tail="truncate"))
        return jh.moments.mean(people, "consumption") * beta

    assert_allclose(jax.jvp(assets, (0.9,), (1.0,)), [0.9, 1.0])
    monkeypatch.setitem(globals(), "TAX", 0.25)
    assert_allclose(jax.jvp(assets, (0.9,), (1.0,)), [0.9 * 0.75, 0.75])


def test_an_economys_global_reaches_every_solver(monkeypatch):
    class Linear(jh.Economy):
        z: float

        def guess(self):
            return {"y": 1.0}

        def conditions(self, past, now, future, totals):
            return {"rule": now["y"] - 0.5 * past["y"] - (1 - TAX) * self.z}

    solved = jh.equilibrium(Linear(0.0))

    def swept(p):
        return jh.equilibrium(Linear(p["z"])).values

    for solver in (
        lambda: jh.equilibrium(Linear(0.5)).values["y"],
        lambda: jh.jacobians(solved, ["z"], horizon=20)["y"]["z"][0, 0],
        lambda: jh.transition(solved, {"z": [1.0]}, horizon=20).values["y"][0],
        lambda: jh.perturb(solved, {"z": jh.Shock(sd=1.0)}).response("z", horizon=2)["y"][0],
        lambda: jh.sweep(swept, {"z": [0.5]}).values["y"][0],
    ):
        for tax in (0.0, 0.25):
            monkeypatch.setitem(globals(), "TAX", tax)
            assert_allclose(solver(), 1 - tax)
