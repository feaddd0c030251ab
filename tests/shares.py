"""Deals the slow tests into shares, of which CI runs one at each commit."""

import collections
import hashlib
import itertools
import math

TESTS_IN_A_SHARE = 36
NEIGHBOURS = 4


def groups_of(tests):
    """The group of each test, given its file and the group that it names, if any.

    A group stays together, so that its fixtures and traces are made once. Tests that name none join their neighbours.
    """
    places = collections.defaultdict(itertools.count)
    return [f"{file}-{named or next(places[file]) // NEIGHBOURS}" for file, named in tests]


def dealt(groups):
    """The groups in each share, given each test's. They are dealt in turn, so that a costly file is spread over all."""
    count, distinct = max(1, math.ceil(len(groups) / TESTS_IN_A_SHARE)), list(dict.fromkeys(groups))
    return [distinct[first::count] for first in range(count)]


def number_of(key, count):
    """A share's number, from 1. Any text that is not such a number picks one, as the name of a commit does."""
    if key.isdecimal() and 1 <= int(key) <= count:
        return int(key)
    return 1 + int.from_bytes(hashlib.sha256(key.encode()).digest()) % count
