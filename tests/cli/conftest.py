from typing import NamedTuple

import numpy as np
import pytest

from wossurrogate.cli import main

PROBLEMS = {
    "square.toml": 'shape = "box"\nlower = [0, 0]\nupper = [1, 2]',
    "disc.toml": 'shape = "ball"\ncenter = [0, 0]\nradius = 1',
    "cube.toml": 'shape = "box"\nlower = [0, 0, 0]\nupper = [1, 2, 3]',
    "four.toml": 'shape = "box"\nlower = [0, 0, 0, 0]\nupper = [1, 1, 1, 1]',
    "rod.toml": 'shape = "box"\nlower = [0]\nupper = [1]',
}


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def table(self):
        assert self.code == 0, self.err
        return np.genfromtxt(self.out.splitlines(), delimiter=",", names=True, ndmin=1)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder of problems whose solution is u = x."""
    monkeypatch.chdir(tmp_path)
    for name, domain in PROBLEMS.items():
        (tmp_path / name).write_text(f'[domain]\n{domain}\n[equation]\nboundary = "x0"\n')

    def run_command(line):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        return Outcome(stop.value.code, *capsys.readouterr())

    return run_command
