"""The instruction set to compile for. It is the one that the core chose, so `EMSDE_SIMD` caps both."""

import platform
import sys
from functools import cache
from typing import NamedTuple

from emsde import _core


class Target(NamedTuple):
    # The doubles in one vector register.
    width: int
    cpu: str
    features: str = ""
    # Whether a product and a sum round once, as they do on the tape with this set.
    fuses: bool = False
    has_floor: bool = True
    # Whether the set has registers for masks.
    has_masks: bool = False


_X86 = {
    "baseline": Target(2, "x86-64", has_floor=False),
    "avx2": Target(4, "x86-64", "+avx2,+fma", fuses=True),
    "avx512": Target(8, "x86-64", "+avx2,+fma,+avx512f,+avx512dq", fuses=True, has_masks=True),
}
_NEON = Target(2, "generic", "+neon")


@cache
def host_target() -> Target | None:
    """This machine's target, or None if there is no back end for it."""
    machine = platform.machine().lower() if sys.maxsize > 2**32 else ""
    if machine in ("x86_64", "amd64"):
        return _X86[_core.INSTRUCTION_SET]
    return _NEON if machine in ("aarch64", "arm64") else None
