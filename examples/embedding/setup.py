"""Builds the two extension examples: python setup.py build_ext --inplace"""

from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

import emsde

INCLUDE = [emsde.get_include()]
# Cython finds emsde's .pxd by itself, except in an editable install.
PXD_PATH = [str(Path(emsde.__file__).parents[1])]

setup(
    py_modules=[],
    ext_modules=[
        Extension("c_extension", ["c_extension.c"], include_dirs=INCLUDE),
        *cythonize([Extension("cython_module", ["cython_module.pyx"], include_dirs=INCLUDE)], include_path=PXD_PATH),
    ],
)
