"""The shipped pipelines run as they are."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

PIPELINES = Path(__file__).parents[2] / "pipelines"


@pytest.mark.parametrize("job", sorted(PIPELINES.glob("*.toml")), ids=lambda path: path.stem)
def test_a_pipeline_runs_and_draws(cli, job):
    output = [] if "output =" in job.read_text() else ["-o", f"{job.stem}.png"]
    done = cli("solve", "--job", shutil.copy(job, "."), "--max-iter", "2", "--json", *output)
    assert done.exit_code in (0, 3), done.stderr
    feasible = json.loads(done.stdout)["objective"] is not None
    assert Path(f"{job.stem}.png").exists() == feasible


def test_the_sweep_draws_one_panel_for_each_gamma(cli):
    words = ["images.npy", "--gamma", "1,50", "--max-iter", "2", "-o", "sweep.png"]
    subprocess.run([sys.executable, PIPELINES / "gamma_sweep.py", *words], check=True)
    assert len(list(Path("streambary-runs").glob("images-*.zarr"))) == 2
    with Image.open("sweep.png") as image:
        assert image.width > 1.5 * image.height
