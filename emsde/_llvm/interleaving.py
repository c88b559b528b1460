"""Reorders a block so that independent chains of instructions take turns.

A program finishes each chain before it starts the next, which suits the tape's accumulator. In machine code, each
instruction of a long chain would wait for the one before. The order changes no result.
"""

import heapq
from collections import Counter, defaultdict, deque
from collections.abc import Sequence

from emsde._program.instructions import Instruction, Value

# A result is ready after about four cycles, in each of which two instructions can start.
_LATENCY_IN_INSTRUCTIONS = 8
# A processor reorders a block of up to this length by itself.
_SHORT_BLOCK = 64


def interleaved(instructions: Sequence[Instruction], vectors: int) -> Sequence[Instruction]:
    """List scheduling: each turn takes the first instruction whose operands are ready. A value is `vectors` wide."""
    if len(instructions) <= _SHORT_BLOCK:
        return instructions
    latency, followers = _LATENCY_IN_INSTRUCTIONS // vectors, _followers(instructions)
    missing = Counter(follower for group in followers for follower in group)
    ready = [at for at in range(len(instructions)) if not missing[at]]
    under_way: deque[tuple[int, int]] = deque()
    ordered: list[Instruction] = []
    while ready or under_way:
        while under_way and (not ready or under_way[0][0] <= len(ordered)):
            heapq.heappush(ready, under_way.popleft()[1])
        at = heapq.heappop(ready)
        for follower in followers[at]:
            missing[follower] -= 1
            if not missing[follower]:
                under_way.append((len(ordered) + latency, follower))
        ordered.append(instructions[at])
    return ordered


def _followers(instructions: Sequence[Instruction]) -> list[list[int]]:
    """For each instruction, those that read its result, or that overwrite a value which it uses."""
    followers: list[list[int]] = [[] for _ in instructions]
    writer: dict[Value, int] = {}
    users: defaultdict[Value, list[int]] = defaultdict(list)
    for at, (_, result, operands) in enumerate(instructions):
        for earlier in {*users.pop(result, ()), *[writer[value] for value in operands if value in writer]}:
            followers[earlier].append(at)
        writer[result] = at
        for value in (*operands, result):
            users[value].append(at)
    return followers
