import argparse
import itertools
import random
import sys
import time
from collections import Counter

import tests.faults
from tests.faults import guards
from tests.faults.simulation import simulate


def search(first, seconds, seeds):
    """Stops at the first seed that fails."""
    deadline, counts, played = time.monotonic() + seconds, Counter(), 0
    print(f"starting at seed {first}", flush=True)
    for seed in itertools.islice(itertools.count(first), seeds):
        result = simulate(seed)
        if result.violation:
            print(result.report(), f"replay it: python -m tests.faults --seed {seed}", sep="\n")
            return 1
        counts, played = counts + result.counts, played + 1
        if time.monotonic() > deadline:
            break
    for name, count in sorted(counts.items()):
        print(f"{count:>12,}  {name}")
    print(f"every promise held in {played:,} seeds, from {first} to {first + played - 1}")
    return 0


def without_guards(first, seeds, name):
    missed = 0
    print("| Guard | First failing seed | Promise broken |\n|---|---|---|")
    for guard in guards.GUARDS:
        if name in guard.name:
            try:
                result = guards.first_failure(guard, range(first, first + seeds))
                found = result and f"{result.seed} | {result.violation.promise}"
            except guards.NotFoundError as error:
                print(error, file=sys.stderr)
                found = None
            missed += not found
            print(f"| {guard.name} | {found or 'none | NOT CAUGHT'} |", flush=True)
    return int(missed > 0)


def main(arguments=None):
    parser = argparse.ArgumentParser(
        prog="python -m tests.faults",
        description=tests.faults.__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--seconds", type=float, help="how long to go on (default: 60, without --seeds)")
    add("--seeds", type=int, help="how many seeds to try at most")
    add("--seed", type=int, help="the seed to replay, or the first one to try")
    add("--events", type=int, default=60, help="how many of a replay's last events to print")
    add("--without-guards", nargs="?", const="", metavar="NAME", help="all, or those so named")
    given = parser.parse_args(arguments)
    if given.without_guards is not None:
        return without_guards(given.seed or 0, given.seeds or 3000, given.without_guards)
    if given.seed is not None and given.seconds is None and given.seeds is None:
        result = simulate(given.seed)
        print(result.report(given.events))
        return int(bool(result.violation))
    first = random.randrange(10**9) if given.seed is None else given.seed
    seconds = given.seconds or (float("inf") if given.seeds else 60)
    return search(first, seconds, given.seeds)


if __name__ == "__main__":
    sys.exit(main())
