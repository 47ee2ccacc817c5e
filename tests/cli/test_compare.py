import json
from pathlib import Path

import numpy as np

import streambary as sb
from references import fixed_optimum
from streambary.run import budget


def test_errors_are_proven_and_show_what_blur_costs(cli, monkeypatch):
    monkeypatch.setattr(budget, "OVERRUN", 1e6)  # However slow the machine, no work is abandoned.
    words = ["--support", "input", "--methods", "mam,ibp", "--reg", "2", "--max-time", "0.5s", "--json", "-q"]
    done = cli("compare", "images.npy", *words)
    assert done.exit_code == 0, done.output
    exact, smooth = json.loads(done.stdout)["methods"]
    measures = [sb.Measure.from_grid(image) for image in np.load("images.npy")]
    optimum = fixed_optimum(measures, None, measures[0].points)
    for row in (exact, smooth):
        assert 1 - optimum / row["objective"] <= row["error"] + 1e-9
    assert exact["error"] < smooth["error"] / 3
    assert Path("comparison.png").read_bytes().startswith(b"\x89PNG")


def test_a_bad_request_is_refused_before_any_work(cli):
    for words, cause in (
        (["--methods", "mam,ipb"], "ibp"),
        (["--methods", "mam", "--reg", "1"], "--reg"),
        (["--methods", "mam,mam-r", "--gamma", "1"], "cannot serve gamma"),
        (["-o", "plot.csv"], ".png"),
    ):
        done = cli("compare", "images.npy", *words)
        assert done.exit_code == 2 and cause in done.stderr
    assert not Path("comparison.png").exists()
