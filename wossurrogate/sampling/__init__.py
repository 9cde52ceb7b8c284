"""Random streams and the laws on the unit ball."""

from ._times import sample_exit_time, sample_occupation

__all__ = ["sample_exit_time", "sample_occupation"]
