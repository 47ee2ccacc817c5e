import numpy as np
import pytest
from typer.testing import CliRunner

from streambary.cli import app


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run a command in a scratch folder that holds two small inputs."""
    monkeypatch.chdir(tmp_path)
    np.save("images.npy", np.random.default_rng(0).random((3, 4, 5)) ** 4)
    # Each atom pairs with the one 2 above it, so the optimum is 1.
    (tmp_path / "pair.csv").write_text("measure,x,y\na,0,0\na,10,0\nb,0,2\nb,10,2\n")
    return lambda *words: CliRunner().invoke(app, list(words), catch_exceptions=False)
