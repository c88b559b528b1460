"""The numbers of the random streams and of the faults, in one place so that no two users can clash.

Each entry is the first of a range that ends at the next entry.
"""

from enum import IntEnum

from emsde import _core


class Streams(IntEnum):
    """A stream's number decides what a seed draws from it, so these must never change."""

    # Three for all the barriers of a stop if they lie on one quantity, and otherwise three for each column of noise.
    COINS = 0
    PROJECTED_COINS = 3
    # Five for each barrier, for the saves between grid times.
    SAVES = 2**20
    # One for each wall.
    WALLS = 2**26
    # A block for each event, which its name picks.
    EVENTS = 2**29
    # One for each column of a diffusion that jumps in time.
    JUMPS_OF_NOISE = 2**30
    LOCAL_TIME = 2**30 + 2**29
    ROULETTE = LOCAL_TIME + 1
    # Two for each column of noise, for the observations between grid times.
    OBSERVATIONS = ROULETTE + 1


class Faults(IntEnum):
    """Why a path was failed on purpose. It carries the number in a slot, where 0 means no fault."""

    TUBES = min(_core.TUBE_FAULTS)
    RAYS = 99
    WALLS = 100
    # One for each guard.
    GUARDS = 101
    # Two for each event, and one for each guard of its map.
    EVENTS = 2**20
