import numpy as np
import pytest

from helpers import batch_problem
from sparta_gpu.cli import main


@pytest.fixture
def sparta(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder with A.npy, y.npy and Y.npy; returns what it printed."""
    monkeypatch.chdir(tmp_path)
    A, _, Y = batch_problem(5)
    for name, array in (("A", A), ("y", Y[0]), ("Y", Y)):
        np.save(f"{name}.npy", array)

    def run(line, code=0):
        try:
            ended = main(line.split())
        except SystemExit as stop:
            ended = stop.code
        printed = "".join(capsys.readouterr())
        assert ended == code, printed
        return printed

    return run
