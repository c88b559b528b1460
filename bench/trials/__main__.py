import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from trials.running import attempt

if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    tally = Counter()
    with ProcessPoolExecutor() as pool:
        for seed, verdicts, details in pool.map(attempt, range(first, first + count)):
            tally.update(verdicts)
            if verdicts & {"wrong", "wrong slope", "slope withheld"} or not verdicts >= {"converged", "covered"}:
                print(f"Seed {seed}: {', '.join(sorted(verdicts))}\n{details}\n", flush=True)
    print(", ".join(f"{verdict}: {count}" for verdict, count in tally.most_common()))
