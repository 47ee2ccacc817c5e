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


def test_agents_with_digits_from_a_file_come_to_agree(cli):
    words = ["images.npy", "--agents", "6", "--reg", "2", "-o", "agents.png"]
    done = subprocess.run(
        [sys.executable, PIPELINES / "network_digits.py", *words], check=True, capture_output=True
    )
    first, _, last = (float(line.split()[-1]) for line in done.stdout.splitlines()[:3])
    assert last < 0.02 * first and Path("agents.png").exists()
