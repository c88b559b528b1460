"""Whether answers and slopes are true on random problems. Unlike the timings, this can fail."""

import math
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat

import pytest
from trials.running import attempt

FIRST_SEED = 90_000


@pytest.mark.usefixtures("all_cores")
@pytest.mark.parametrize(
    ("kind", "count"), [("line", 500), ("curve", 100), ("cdf", 100), ("pdf", 100), ("hitting", 60)]
)
def bench_trials(kind, count, benchmark, report):
    def run_all():
        with ProcessPoolExecutor() as pool:
            outcomes = pool.map(attempt, range(FIRST_SEED, FIRST_SEED + count), repeat(kind))
            return Counter(verdict for outcome in outcomes for verdict in outcome.verdicts)

    tally = benchmark.pedantic(run_all, rounds=1)
    report(f"{kind}: trials that converge", f"{tally['converged']} of {count}")
    report(f"{kind}: intervals that cover", f"{tally['covered']} of {count}", ">= 93%")
    report(f"{kind}: wrong values", f"{tally['wrong']} of {count}", "<= 1 in 200")
    slopes = f"{tally['wrong slope']} of {tally['slope']}, and {tally['slope withheld']} withheld"
    report(f"{kind}: wrong slopes", slopes)
    # A law has a hundred points of its own to meet the tolerance at, on the same budget.
    assert tally["converged"] >= (0.93 if kind == "line" else 0.85) * count and tally["covered"] >= 0.93 * count
    assert tally["wrong"] + tally["wrong slope"] <= math.ceil((count + tally["slope"]) / 200)
