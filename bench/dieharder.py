"""Feeds normals, as uniform 32-bit words, to dieharder: `python bench/dieharder.py fast`. It takes about ten minutes.

The words come in three orders, so that neighbours in the stream are neighbouring paths, nodes or seeds.
"""

import subprocess
import sys
from collections import Counter
from contextlib import suppress
from itertools import count

import numpy as np
from scipy.special import ndtr

import emsde

# The Diehard and STS tests that dieharder rates as good, without the one that needs 8 GB.
TESTS = (0, 1, 2, 3, 4, 8, 9, 10, 11, 12, 13, 15, 16, 100, 101, 102)
BROWNIAN, SIZE, SEEDS = emsde.Model(0, 1), 2**20, 64


def across_paths(noise, turn, seed=1, paths=SIZE):
    run = emsde.simulate(
        BROWNIAN, 0, 1, steps=1, paths=paths, first_path=turn * paths, seed=seed, noise=noise, threads=1
    )
    return run.final[:, 0]


def across_nodes(noise, turn):
    """With an odd number of steps, each increment is the normal of one node. Otherwise it mixes nodes of all ranks."""
    steps = SIZE + turn % 2
    run = emsde.simulate(BROWNIAN, 0, steps, steps=steps, first_path=turn, seed=1, noise=noise, save_at="steps")
    return np.diff(run.x.ravel())


def across_seeds(noise, turn):
    return np.column_stack([across_paths(noise, turn, seed, SIZE // SEEDS) for seed in range(SEEDS)]).ravel()


def verdicts(order, noise, test, turns):
    """A weak result is tried again with more samples, until it passes or fails."""
    # A normal in single precision cannot fill 32 bits, so two share a word.
    word = np.dtype(np.uint16 if noise == "fast" else np.uint32)
    command = ["dieharder", "-g", "200", "-d", str(test), "-Y", "1", "-k", "2"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as process:
        with suppress(BrokenPipeError):
            for turn in turns:
                process.stdin.write((ndtr(order(noise, turn)) * 2 ** (8 * word.itemsize)).astype(word).tobytes())
        rows = [line.split("|") for line in process.stdout.read().decode().splitlines() if line.count("|") == 5][1:]
    return [row[5].strip() for row in rows if row[3] == rows[-1][3]]


if __name__ == "__main__":
    for order in (across_paths, across_nodes, across_seeds):
        turns = count()
        results = Counter(verdict for test in TESTS for verdict in verdicts(order, sys.argv[1], test, turns))
        print(order.__name__, dict(results), flush=True)
