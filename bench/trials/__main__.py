import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat

from trials.running import attempt

if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    kinds = repeat(sys.argv[3] if sys.argv[3:] else "line")
    tally = Counter()
    with ProcessPoolExecutor() as pool:
        for seed, verdicts, details in pool.map(attempt, range(first, first + count), kinds):
            tally.update(verdicts)
            if verdicts & {"wrong", "wrong slope", "slope withheld"} or not verdicts >= {"converged", "covered"}:
                print(f"Seed {seed}: {', '.join(sorted(verdicts))}\n{details}\n", flush=True)
    print(", ".join(f"{verdict}: {count}" for verdict, count in tally.most_common()))
