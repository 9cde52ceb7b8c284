"""Walk-on-spheres solutions of elliptic PDEs with drift and killing, and their ReLU surrogates."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .domains import load_domain as load_domain
    from .estimators import Estimate as Estimate
    from .estimators import Exits as Exits
    from .estimators import Extremum as Extremum
    from .estimators import WoSEstimator as WoSEstimator
    from .networks import ReluNetwork as ReluNetwork
    from .problems import EllipticProblem as EllipticProblem
    from .problems import ExitFunctional as ExitFunctional
    from .problems import GaussianSource as GaussianSource
    from .problems import Material as Material
    from .problems import Neumann as Neumann
    from .problems import PointSource as PointSource
    from .problems import ProblemFamily as ProblemFamily
    from .problems import RegionSource as RegionSource
    from .problems import Robin as Robin
    from .problems import TransientProblem as TransientProblem
    from .problems import load_problem as load_problem
    from .results import SurfaceSolution as SurfaceSolution
    from .surrogate import ErrorReport as ErrorReport
    from .surrogate import SurrogateRegressor as SurrogateRegressor
    from .surrogate import make_dataset as make_dataset
    from .theory import ModifiedWoSEstimator as ModifiedWoSEstimator

__version__ = "0.1.0"

# Names load on first use, so that the command line starts without Numba or scikit-learn.
_HOMES = {
    "EllipticProblem": "problems",
    "Estimate": "estimators",
    "Exits": "estimators",
    "Extremum": "estimators",
    "SurfaceSolution": "results",
    "ExitFunctional": "problems",
    "GaussianSource": "problems",
    "PointSource": "problems",
    "RegionSource": "problems",
    "ModifiedWoSEstimator": "theory",
    "ProblemFamily": "problems",
    "ReluNetwork": "networks",
    "ErrorReport": "surrogate",
    "SurrogateRegressor": "surrogate",
    "WoSEstimator": "estimators",
    "Material": "problems",
    "TransientProblem": "problems",
    "Neumann": "problems",
    "Robin": "problems",
    "make_dataset": "surrogate",
    "load_domain": "domains",
    "load_problem": "problems",
}
_MODULES = ("domains", "networks", "plot", "sampling", "theory")

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
