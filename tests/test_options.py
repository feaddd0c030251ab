"""The options that `conftest.py` gives to pytest."""

import collections

import pytest
import shares
from cases import compilations

import jaxhet as jh


def test_the_shares_hold_every_test_once_and_split_no_group():
    tests = [(f"file{k // 50}", "table" if k % 7 == 0 else None) for k in range(500)]
    groups = shares.groups_of(tests)
    dealt = shares.dealt(groups)
    assert sorted(group for share in dealt for group in share) == sorted(set(groups))
    assert len({group for group, test in zip(groups, tests, strict=True) if test == ("file3", "table")}) == 1
    assert max(sum(map(groups.count, share)) for share in dealt) < 1.5 * shares.TESTS_IN_A_SHARE


def test_a_number_names_its_share_and_commits_reach_them_all():
    assert [shares.number_of(key, 12) for key in ("1", "12", "e7f2d19")] == [1, 12, 7]
    visits = collections.Counter(shares.number_of(f"{commit:040x}", 12) for commit in range(1000, 1600))
    assert sorted(visits) == list(range(1, 13)) and min(visits.values()) > 25


@pytest.mark.reference
def test_the_choice_of_compiled_code_outlives_setup(pytestconfig):
    jh.setup(cache=False)
    with compilations() as made:
        assert jh.jit(lambda x: 2 * x)(1.5).item() == 3
    assert len(made) == (pytestconfig.getoption("compile") == "always")
