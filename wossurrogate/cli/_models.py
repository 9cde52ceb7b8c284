"""Model files: a whole estimator through joblib, or a bare network as .npz."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import joblib

from .._arguments import Floats
from .._storage import atomic_path
from ..networks import ReluNetwork

# joblib compresses for the last few.
_MODEL_SUFFIXES = ("", ".joblib", ".npz", ".pkl", ".pickle", ".gz", ".bz2", ".z")
# How a pickle starts, plain or under one of joblib's compressors.
_JOBLIB_STARTS = (b"\x80", b"\x78\x01", b"\x78\x5e", b"\x78\x9c", b"\x78\xda", b"\x1f\x8b", b"BZh")


class _BareNetwork:
    """A network that answers as an estimator does. It knows no domain."""

    def __init__(self, network: ReluNetwork) -> None:
        self._network = network
        self.n_features_in_ = network.n_inputs

    def predict(self, X: Floats) -> Floats:
        return self._network(X)

    def predict_gradient(self, X: Floats) -> Floats:
        return self._network.gradient(X)


def warn_of_misleading_name(path: Path) -> None:
    if path.suffix.lower() not in _MODEL_SUFFIXES:
        warnings.warn(
            f"-o {path} will hold a pickled model, whatever its name suggests. End the name in "
            ".joblib, or in .npz for the bare network. For values, run `predict` on the model.",
            UserWarning,
            stacklevel=1,
        )


def save_model(surrogate: Any, path: Path) -> None:
    if path.suffix.lower() == ".npz":
        surrogate.network_.save(path)
        return
    with atomic_path(path) as scratch:
        joblib.dump(surrogate, scratch)


def load_model(path: Path) -> Any:
    """A fitted estimator that gives NaN outside its domain. An .npz file is never unpickled."""
    with path.open("rb") as file:
        start = file.read(4)
    if path.suffix.lower() == ".npz":
        network = ReluNetwork.load(path)
        if network.n_outputs != 1:
            raise ValueError(f"{path}: the network has {network.n_outputs} outputs, not one.")
        return _BareNetwork(network)
    advice = "Make one with `wossurrogate train PROBLEM -o MODEL.joblib`."
    if not start.startswith(_JOBLIB_STARTS):
        raise ValueError(f"{path}: this is not a model file. {advice}")
    try:
        model = joblib.load(path)
    except Exception as error:  # Unpickling a damaged file can raise anything.
        raise ValueError(f"{path}: the model cannot be loaded ({error!r}). {advice}") from None
    if not all(hasattr(model, name) for name in ("predict_gradient", "n_features_in_")):
        raise ValueError(f"{path}: this {type(model).__name__} is not a fitted model. {advice}")
    return model.set_params(outside="nan")
