"""Names for the plain types that every layer passes around."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

# A float or an array, according to the shape of what the user passed. A union would make users narrow it each time.
Floats = Any

# One number for each parameter of a graph, by name.
Params = Mapping[str, float]
