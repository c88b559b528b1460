"""Builds the one extension. Everything else is in pyproject.toml."""

from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# The compiler may not fuse on its own: that would make results depend on where a path sits in a block.
GNU_FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-fvisibility=hidden", "-Wall", "-Wextra"]
# On Windows, gcc spills wide vectors to a stack that it does not align for them.
MINGW_FLAGS = [*GNU_FLAGS, "-Wa,-muse-unaligned-vector-move"]
MSVC_FLAGS = ["/O2", "/fp:precise", "/std:c11"]


class BuildCore(build_ext):
    def build_extension(self, ext: Extension) -> None:
        flags = {"msvc": MSVC_FLAGS, "mingw32": MINGW_FLAGS}
        ext.extra_compile_args = flags.get(self.compiler.compiler_type, GNU_FLAGS)
        super().build_extension(ext)


core = Extension(
    "emsde._core",
    sources=["emsde/_core.pyx", *sorted(glob("emsde/_native/vector/*.c"))],
    depends=sorted(glob("emsde/**/*.h", recursive=True)),
    include_dirs=["emsde/_native/vector", "emsde/include"],
)

setup(ext_modules=cythonize([core], build_dir="build"), cmdclass={"build_ext": BuildCore})
