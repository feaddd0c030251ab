"""What a script sees in a process of its own: the same digits at every run, and little compilation."""

import json
import os
import subprocess
import sys

import pytest

SCRIPT = """
import json, numpy as np, jaxhet as jh
from cases import compilations

jh.setup(cache=False)
with compilations() as first:
    solved = jh.equilibrium(jh.models.aiyagari(states=3, nodes=60))
    numbers = [*solved.values.values(), jh.moments.gini(solved.population, "assets")]
with compilations() as later:
    numbers += [jh.moments.quantile(solved.population, "assets", x) for x in np.linspace(0.3, 0.9, 300)]
print(json.dumps({"digits": [float(x).hex() for x in numbers], "first": first, "later": later}))
"""


@pytest.fixture(scope="module")
def runs():
    def run(seed):
        environment = os.environ | {"PYTHONHASHSEED": seed, "PYTHONPATH": os.pathsep.join(sys.path)}
        done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, timeout=300)
        assert done.returncode == 0, done.stderr.decode()
        return json.loads(done.stdout)

    return run("1"), run("2")


def test_a_script_prints_the_same_digits_although_it_moves_to_compiled_code(runs):
    assert runs[0] == runs[1]
    assert [name for name in runs[0]["later"] if "quantile" in name]


def test_a_plain_equilibrium_with_a_moment_compiles_only_a_few_small_programs(runs):
    made = runs[0]["first"]
    assert len(made) <= 5, made
    assert not [name for name in made if "equilibrium" in name or "gini" in name]
