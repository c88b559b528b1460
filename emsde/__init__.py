"""Fast simulation of SDEs with discontinuous drift and degenerate noise."""

try:
    import emsde._core as _core  # noqa: F401
except ModuleNotFoundError as _error:
    raise ImportError(
        f"{__path__[0]} holds emsde's sources but not its compiled core. "
        "Run Python from another folder, or build here with `pip install -e .`"
    ) from _error

from emsde import examples
from emsde._check.check import check
from emsde._check.report import Report
from emsde._embedding import get_include
from emsde._estimators.convergence import StrongError
from emsde._estimators.distributions.distribution import distribution
from emsde._estimators.distributions.result import Distribution
from emsde._estimators.estimate import Estimate
from emsde._estimators.expectation import expectation
from emsde._estimators.likelihoods.log_likelihood import log_likelihood
from emsde._estimators.likelihoods.result import LogLikelihood
from emsde._estimators.multilevel import multilevel
from emsde._estimators.occupation import OccupationTime, occupation_time
from emsde._estimators.splitting.hitting import hitting_probability
from emsde._estimators.strong_error import strong_error
from emsde._estimators.tolerance.result import MultilevelEstimate
from emsde._geometry.graph_surface import Graph
from emsde._geometry.level_set import LevelSet
from emsde._geometry.surfaces import Hyperplane, Sphere, Surface
from emsde._info import info
from emsde._model.model import Model
from emsde._problem.events import Event, Reflection
from emsde._run.tasks import PathError
from emsde._schemes.adaptive import Adaptive
from emsde._schemes.bridged import Bridged
from emsde._schemes.euler import Euler
from emsde._schemes.milstein import Milstein
from emsde._schemes.scheme import Scheme
from emsde._schemes.semi_implicit import SemiImplicit
from emsde._schemes.tamed import Tamed
from emsde._schemes.transform import Transform
from emsde._schemes.transformed import Transformed
from emsde._simulate.result import Result
from emsde._simulate.simulate import simulate
from emsde._tracing.callbacks import BlackBox
from emsde._version import __version__

__all__ = [
    "Adaptive",
    "BlackBox",
    "Bridged",
    "Distribution",
    "Estimate",
    "Euler",
    "Event",
    "Graph",
    "Hyperplane",
    "LevelSet",
    "LogLikelihood",
    "Milstein",
    "Model",
    "MultilevelEstimate",
    "OccupationTime",
    "PathError",
    "Reflection",
    "Report",
    "Result",
    "Scheme",
    "SemiImplicit",
    "Sphere",
    "StrongError",
    "Surface",
    "Tamed",
    "Transform",
    "Transformed",
    "__version__",
    "check",
    "distribution",
    "examples",
    "expectation",
    "get_include",
    "hitting_probability",
    "info",
    "log_likelihood",
    "multilevel",
    "occupation_time",
    "simulate",
    "strong_error",
]
