"""`info`: what this installation runs on."""

from emsde import _core
from emsde._llvm.choice import backend
from emsde._run.resources import available_cores
from emsde._version import __version__


class _Info(dict[str, str | int]):
    def __repr__(self) -> str:
        return "emsde {version}, instruction set {simd}, threads {threads}, back end {backend}".format_map(self)


def info() -> dict[str, str | int]:
    """Describes this installation.

    Returns:
        A dict of the "version", the instruction set in use ("simd"), the default number of "threads", and the
        "backend" of long runs, which is "llvm" or "tape".

    Example:
        >>> emsde.info()["simd"] in ("baseline", "avx2", "avx512")
        True
    """
    return _Info(version=__version__, simd=_core.INSTRUCTION_SET, threads=available_cores(), backend=backend())
