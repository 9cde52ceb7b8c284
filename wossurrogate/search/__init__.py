"""Searches of a function for jumps, kinks and peaks. Nothing here knows of domains or equations."""

from ._boxes import Boxes, Cover, CoverTuning, interval_search
from ._breaks import Jumps, Kinks, find_kinks, kinks_on_segments, locate_jumps
from ._maxima import (
    Probe,
    Probes,
    climb,
    ignoring_undefined,
    maximise,
    probe_of,
    random_steps,
    spread_out,
)
