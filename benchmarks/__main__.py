"""Runs the named benchmarks, or all of them, each in a process of its own."""

import subprocess
import sys

NAMES = (
    "ordinary",
    "ordinary.many_dimensions",
    "calibration",
    "grid",
    "materials",
    "walks",
    "meshes",
    "booleans",
    "efficiency",
    "error_against_time",
    "walls",
    "sources",
    "variable_coefficients",
    "horizons",
    "options",
    "parallel",
    "gil",
    "resources",
    "paper",
    "files",
    "surrogates",
)

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"Unknown benchmark {', '.join(sorted(unknown))}. Choose from {', '.join(NAMES)}.")
for name in sys.argv[1:] or NAMES:
    print(f"## {name}\n", flush=True)
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
