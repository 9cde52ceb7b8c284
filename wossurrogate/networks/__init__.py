"""ReLU networks, trained or constructed."""

from ._network import ReluNetwork

__all__ = ["ReluNetwork"]
