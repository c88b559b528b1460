"""Whether answers and slopes are true on random problems. Unlike the timings, this can fail."""

from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import pytest
from trials.running import attempt

SEEDS = range(11_000, 11_500)


@pytest.mark.usefixtures("all_cores")
def bench_trials(benchmark, report):
    def run_all():
        with ProcessPoolExecutor() as pool:
            return Counter(verdict for outcome in pool.map(attempt, SEEDS) for verdict in outcome.verdicts)

    tally = benchmark.pedantic(run_all, rounds=1)
    report("trials that converge", f"{tally['converged']} of {len(SEEDS)}", ">= 93%")
    report("intervals that cover", f"{tally['covered']} of {len(SEEDS)}", ">= 93%")
    report("wrong values", f"{tally['wrong']} of {len(SEEDS)}", "<= 1 in 200")
    report("wrong slopes", f"{tally['wrong slope']} of {tally['slope']}, and {tally['slope withheld']} withheld")
    assert min(tally["converged"], tally["covered"]) >= 0.93 * len(SEEDS)
    assert tally["wrong"] + tally["wrong slope"] <= (len(SEEDS) + tally["slope"]) / 200
