"""The rules of docs/architecture.md that can be read from the source, without running it."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_text("utf-8"))
    for path in sorted((ROOT / "jaxhet").rglob("*.py"))
}
SOLVERS = tuple(f"jaxhet.{layer}" for layer in ("distributions", "moments", "economies", "dynamics"))
SOLVERS += ("jaxhet.households.policy",)

# Testing for one of these tells a household from something that is not one, and so on. Their subclasses are kinds.
ROOTS = {"HouseholdProblem", "Method", "Motion", "Source", "Kernel"}
NOT_KINDS = ROOTS | {"AbstractPopulation"}
HOLDERS = {"household", "life", "method", "motion", "people", "population", "section", "process", "timeline"}

ALLOWED = {
    # An endless life is a fixed point, and a finite one is two passes. That is the one choice that a solver makes.
    ("jaxhet.distributions.stationary", "functools.singledispatch"),
}


def kinds():
    classes = [node for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    found, before = set(ROOTS), None
    while found != before:
        before = found
        found = found | {node.name for node in classes if any(ast.unparse(base) in before for base in node.bases)}
    return found - NOT_KINDS


def branching(node):
    """Every node but those of an assertion, or of an `if` that ends by raising, apart from its `else`."""
    yield node
    refuses = isinstance(node, ast.If) and isinstance(node.body[-1], ast.Raise)
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.Assert) and (not refuses or child in node.orelse):
            yield from branching(child)


def kind_tests(tree, kinds):
    def holds(node):
        return ast.unparse(node).split(".")[-1] in HOLDERS

    for node in branching(tree):
        if isinstance(node, ast.Attribute) and node.attr == "singledispatch":
            yield node
        if isinstance(node, ast.MatchClass) and ast.unparse(node.cls) in kinds:
            yield node
        if isinstance(node, ast.Compare):
            left = node.left
            if isinstance(left, ast.Call) and ast.unparse(left.func) == "type" and holds(left.args[0]):
                yield node
            if ast.unparse(left).endswith(".tail") and any(
                isinstance(x, ast.Constant) and x.value for x in node.comparators
            ):
                yield node
        if isinstance(node, ast.Call):
            name = ast.unparse(node.func)
            if name in ("isinstance", "issubclass") and kinds & {
                getattr(x, "id", None) for x in ast.walk(node.args[1])
            }:
                yield node
            if (name == "hasattr" or (name == "getattr" and len(node.args) == 3)) and holds(node.args[0]):
                yield node


def test_solvers_and_moments_do_not_ask_what_kind_they_hold():
    known = kinds()
    assert {"Lottery", "Generations", "RiskyShare", "LifeCycle", "Histogram"} <= known
    solvers = {name: tree for name, tree in TREES.items() if name.startswith(SOLVERS)}
    assert {(name, ast.unparse(node)) for name, tree in solvers.items() for node in kind_tests(tree, known)} <= ALLOWED


def test_few_lines_outside_the_households_read_a_flag_of_one():
    """The number may only fall. Ask the period, the decision or the law of motion instead."""
    flag = re.compile(
        r"\b(lists_moves|has_ages|carried_shape|has_euler_equation|has_kinked_rate|has_separate_limit|dies_by_state"
        r"|state_axis|lottery_only|written_by_user|has_own_step|users_own)\b"
    )
    paths = [path for path in (ROOT / "jaxhet").rglob("*.py") if "households" not in path.relative_to(ROOT).parts]
    assert sum(bool(flag.search(line)) for path in paths for line in path.read_text("utf-8").splitlines()) <= 10


def is_private(name):
    return isinstance(name, str) and name.startswith("_") and not name.endswith("__") and name.isidentifier()


def defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.id if isinstance(node, ast.Name) else node.attr


def foreign_private(tree, ours):
    """Private names that it imports, and those of `ours` that it reads or sets on anything without defining them."""
    others = {name for name in ours - set(defined(tree)) if is_private(name)}
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("jaxhet"):
            yield from (alias.name for alias in node.names if is_private(alias.name))
        elif isinstance(node, ast.Attribute) and node.attr in others:
            yield node.attr
        elif isinstance(node, ast.keyword) and node.arg in others:
            yield node.arg
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
            yield from {getattr(node.args[1], "value", None)} & others


def test_no_private_member_is_used_across_modules():
    ours = {name for tree in TREES.values() for name in defined(tree)}
    assert not {(module, name) for module, tree in TREES.items() for name in foreign_private(tree, ours)}


def imported(node):
    """The modules that it imports, inside functions too. Those for annotations alone never run."""
    if isinstance(node, ast.ImportFrom):
        yield from (name if (name := f"{node.module}.{alias.name}") in TREES else node.module for alias in node.names)
    elif isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imported(child)


def test_no_import_runs_in_a_circle():
    graphlib.TopologicalSorter({name: set(imported(tree)) for name, tree in TREES.items()}).prepare()


def test_the_folders_of_the_tests_are_those_of_the_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").rglob("test_*.py")}
    assert {folder for folder in folders if not (ROOT / "jaxhet" / folder).is_dir()} == {
        Path("properties"),
        Path("released"),
    }
    assert {path.parent.name for path in (ROOT / "jaxhet").glob("*/__init__.py")} <= {str(folder) for folder in folders}


@pytest.mark.parametrize(
    ("source", "count"),
    [
        ("x = 1 if isinstance(m, int | Lottery) else 2", 1),
        ("x = getattr(people.household, 'beta', None)", 1),
        ("if type(method) is Lottery: x = 1", 1),
        ("if people.method.tail == 'pareto': x = 1", 1),
        ("if not isinstance(m, Lottery): raise TypeError", 0),
        ("assert isinstance(m, Lottery)", 0),
    ],
)
def test_the_search_finds_a_test_of_kind(source, count):
    assert len(list(kind_tests(ast.parse(source), {"Lottery"}))) == count


def test_nothing_above_the_households_asks_for_ages_or_for_the_author_of_an_economy():
    def reading(name):
        found = {module for module, tree in TREES.items() if name in ast.unparse(tree)}
        return {module for module in found if not module.startswith(("jaxhet.households", "jaxhet.core"))}

    assert not reading("has_ages")
    assert not {module for module in reading("users_own") if module.startswith("jaxhet.economies")}
