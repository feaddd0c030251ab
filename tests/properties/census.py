"""Counts the random cases that are right, refused and wrong. From the folder `tests`:

python -m properties.census 1000
"""

import argparse
import collections
import itertools
import sys

import jax
from properties.judge import TOLERANCES, Case, judge
from properties.kinds import KINDS


def cases_of(name, seeds):
    """A kind that takes either method has DEGM for two seeds in five."""
    return [Case(name, seed, degm=KINDS[name].takes_degm and seed % 5 in (1, 3)) for seed in seeds]


def main():
    parser = argparse.ArgumentParser(description="Count the random cases that are right, refused and wrong.")
    parser.add_argument("cases", type=int, help="how many, shared evenly between the kinds")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS), metavar="KIND")
    parser.add_argument("--verbose", action="store_true", help="print every case, and not only those that are wrong")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    shares = collections.Counter(itertools.islice(itertools.cycle(options.kinds), options.cases))
    counts = collections.defaultdict(collections.Counter)
    for name, share in shares.items():
        for case in cases_of(name, range(options.first_seed, options.first_seed + share)):
            verdict = judge(case)
            counts[name][verdict.outcome] += 1
            if options.verbose or verdict.outcome == "wrong":
                errors = ", ".join(f"{key} {x / TOLERANCES[key]:.2f}" for key, x in verdict.errors.items())
                print(f"{verdict.outcome}: {case}. Over tolerance: {errors}. {verdict.refusal[:120]}", flush=True)
        jax.clear_caches()
    counts["all"] = sum(counts.values(), collections.Counter())
    print(f"{'kind':24}   right refused   wrong")
    for name, count in counts.items():
        print(f"{name:24}{count['right']:8}{count['refused']:8}{count['wrong']:8}")
    return 1 if counts["all"]["wrong"] else 0


if __name__ == "__main__":
    sys.exit(main())
