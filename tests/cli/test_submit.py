import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import dask
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streambary.batch.script import quote
from streambary.batch.systems import jobqueue

pytestmark = pytest.mark.skipif(os.name != "posix", reason="job scripts need bash")

SMALL = ["--cores", "1", "--memory", "2GB", "--store", "run.zarr", "-q"]
SLOW = ["images.npy", "--method", "mam-full", "--support", "input", "--tol", "1e-12", *SMALL]
ODD = 'it\'s "a" $(touch leak) `touch leak`\n#SBATCH -p other\n#$ -q other\nresubmitted=7\n.csv'

# Like the real ones, it spools the script, starts it in the background and answers at once.
SBATCH = """#!/bin/bash
id=1
until mkdir "$SPOOL/$id" 2>/dev/null; do id=$((id + 1)); done
cat "$@" > "$SPOOL/$id/script"
(
  cd "$SPOOL/$id"
  SLURM_JOB_ID=$id bash script > log 2>&1 &
  echo $! > pid
  wait $!
  echo $? > partial && mv partial code
) < /dev/null > /dev/null 2>&1 &
echo "Submitted batch job $id"
"""


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


class Spool:
    def __init__(self, folder):
        self.folder = folder

    def read(self, job, name):
        return (self.folder / str(job) / name).read_text()

    def codes(self):
        """Each job's exit status, once the whole chain has ended."""
        codes = []
        while (job := self.folder / str(len(codes) + 1)).exists():
            wait_for((job / "code").exists)
            codes.append(int((job / "code").read_text()))
        return codes


@pytest.fixture
def spool(cli, tmp_path, monkeypatch):
    commands, folder = tmp_path / "bin", tmp_path / "spool"
    commands.mkdir()
    folder.mkdir()
    cancel = '#!/bin/bash\nkill "$(cat "$SPOOL/$1/pid")"\n'
    show = '#!/bin/bash\necho "JobId=$3 PreemptTime=$(cat "$SPOOL/$3/preempted" 2>/dev/null || echo None)"\n'
    texts = {"sbatch": SBATCH, "qsub": SBATCH, "bsub": SBATCH, "scancel": cancel, "scontrol": show}
    for name, text in texts.items():
        (commands / name).write_text(text)
        (commands / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{commands}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("SPOOL", str(folder))
    yield Spool(folder)
    for pid in folder.glob("*/pid"):
        if not pid.with_name("code").exists():
            job = psutil.Process(int(pid.read_text()))
            for process in [job, *job.children(recursive=True)]:
                process.kill()


def status(cli):
    return json.loads(cli("status", "run.zarr", "--json").stdout or "{}")


@pytest.fixture
def in_every_job(tmp_path, monkeypatch):
    """Code that each later Python process runs first."""

    def install(code):
        (tmp_path / "site").mkdir()
        (tmp_path / "site" / "sitecustomize.py").write_text(code)
        monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"), prepend=os.pathsep)

    return install


def test_a_job_that_lacks_memory_is_not_requeued(cli, spool, in_every_job):
    in_every_job(
        "from streambary.methods.sweep.solver import Needs, Sweep\n"
        "Sweep.step = lambda self, run, *_: run.expect(Needs(10**12, 0, 0))"
    )
    cli("submit", *SLOW)
    assert spool.codes() == [3] and '"resource_limit"' in spool.read(1, "log")


def test_a_job_requeues_at_its_time_limit_up_to_the_cap(cli, spool, in_every_job):
    in_every_job("from streambary.run import budget\nbudget.OVERRUN = 1e6")  # One step, however slow.
    done = cli("submit", *SLOW, "--max-time", "0", "--max-resubmits", "1", "--json")
    assert Path(json.loads(done.stdout)["script"]).read_text() == spool.read(1, "script")
    assert spool.codes() == [0, 3]
    first, second = (json.loads(re.search("{.*}", spool.read(job, "log"))[0]) for job in (1, 2))
    assert first["status"] == second["status"] == "time_limit"
    assert 0 < first["iterations"] < second["iterations"]
    assert "--max-resubmits 1 is used up" in spool.read(2, "log")


def test_odd_paths_stay_text_and_a_converged_run_ends(cli, spool, monkeypatch):
    folder = Path("a 'folder'\n#BSUB -q other").absolute()
    folder.mkdir()
    Path("pair.csv").rename(folder / ODD)
    monkeypatch.chdir(folder)
    assert cli("submit", ODD, "-o", f"out {ODD}", "--system", "lsf", *SMALL).stdout == "1\n"
    assert spool.codes() == [0]
    assert not any(line.startswith("#") and "other" in line for line in spool.read(1, "script").split("\n"))
    assert status(cli)["objective"] == pytest.approx(1)
    assert Path(f"out {ODD}").exists()
    assert not list(folder.parent.rglob("leak"))


@pytest.mark.parametrize(("more", "code"), [(["--max-iter", "1"], 3), (["--weights", "1,2"], 2)])
def test_other_endings_are_not_requeued(cli, spool, more, code):
    cli("submit", *SLOW, *more)
    assert spool.codes() == [code]


def test_a_warning_requeues_and_a_cancel_does_not(cli, spool):
    cli("submit", *SLOW, "--rho", "1e9", "--checkpoint-every", "0.1")
    reached = 0
    for job, number in ((1, signal.SIGUSR1), (2, signal.SIGTERM)):
        wait_for(lambda least=reached: status(cli).get("iterations", 0) > least)
        os.kill(int(spool.read(job, "pid")), number)
        wait_for((spool.folder / str(job) / "code").exists)
        assert '"interrupted"' in spool.read(job, "log")
        reached = status(cli)["iterations"]
    assert spool.codes() == [0, 3]


def test_a_warning_of_preemption_leaves_the_requeue_to_slurm(cli, spool):
    cli("submit", *SLOW, "--rho", "1e9", "--checkpoint-every", "0.1")
    wait_for(lambda: status(cli).get("iterations"))
    (spool.folder / "1" / "preempted").write_text("2026-01-02T03:04:05")
    os.kill(int(spool.read(1, "pid")), signal.SIGUSR1)
    assert spool.codes() == [3] and "preempted" in spool.read(1, "log")


def test_a_job_that_is_requeued_after_it_has_submitted_the_next_ends_at_once(cli, spool):
    cli("submit", *SLOW, "--max-time", "0", "--max-resubmits", "1")
    assert spool.codes() == [0, 3]
    again = os.environ | {"SLURM_JOB_ID": "1", "SLURM_RESTART_COUNT": "1"}
    done = subprocess.run(["bash", spool.folder / "1" / "script"], env=again, capture_output=True, text=True)
    assert done.returncode == 0 and "submitted job 2" in done.stderr and not done.stdout
    assert spool.codes() == [0, 3]


def test_worker_jobs_do_the_work_and_are_cancelled(cli, spool):
    loopback = next(name for name in psutil.net_if_addrs() if name.startswith("lo"))
    cli("submit", "pair.csv", *SMALL, "--jobs", "1", "--interface", loopback)
    codes = spool.codes()
    assert (len(codes), codes[0]) == (2, 0)
    assert "through tcp://127.0.0.1:" in spool.read(1, "log")
    assert status(cli)["objective"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("system", "lines"),
    [
        (
            "slurm",
            ["#SBATCH -t 01:30:00", "#SBATCH --requeue", "#SBATCH --signal=B:USR1@300", "#SBATCH -A lab"],
        ),
        ("pbs", ["#PBS -l walltime=01:30:00", "#PBS -r y", "#PBS -q long", "#PBS -A lab"]),
        ("sge", ["#$ -l h_rt=01:30:00", "#$ -r y", "#$ -pe smp 4", "#$ -P lab"]),
        ("lsf", ["#BSUB -W 01:30", "#BSUB -r", "#BSUB -J streambary", "#BSUB -q long"]),
    ],
)
def test_a_dry_run_only_prints(cli, spool, monkeypatch, system, lines):
    for name in ("bind", "connect"):
        monkeypatch.setattr(socket.socket, name, lambda *_: pytest.fail("a socket was opened"))
    handler, files = signal.getsignal(signal.SIGINT), set(Path().rglob("*"))
    flags = ["--system", system, "--walltime", "1h30m", "--queue", "long", "--account", "lab", "--jobs", "2"]
    done = cli("submit", "pair.csv", *flags, "--dry-run")
    assert set(lines) <= set(done.stdout.splitlines())
    assert (signal.getsignal(signal.SIGINT), set(Path().rglob("*"))) == (handler, files)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        *(([flag, "a\n#SBATCH -x"], flag) for flag in ("--queue", "--account", "--name", "--interface")),
        (["--queue", "a\n"], "--queue"),
        (["--queue", "a --exclusive"], "--queue"),
        *((["--walltime", text], "--walltime") for text in ("90", "1:30", "5s", "soon")),
        (["--system", "cron"], "slurm"),
        (["--tolerance", "1"], "--tolerance"),
        (["--tol", "small"], "--tol"),
        (["--max-time", "soon"], "--max-time"),
        (["--jobs", "1", "--scheduler", "file.json"], "--scheduler"),
        (["--jobs", "1", "--workers", "2"], "--workers"),
        (["missing.csv"], "missing.csv"),
        (["-o", "pair.csv"], "also an input"),
    ],
)
def test_bad_arguments_are_refused_before_the_queue(cli, spool, words, cause):
    done = cli("submit", "pair.csv", *words)
    assert (done.exit_code, spool.codes()) == (2, [])
    assert cause in done.stderr


def test_a_refusing_or_missing_system_is_reported(cli, spool, monkeypatch):
    Path("bin/sbatch").write_text("#!/bin/bash\necho 'invalid partition' >&2\nexit 1\n")
    done = cli("submit", "pair.csv")
    assert done.exit_code == 1
    assert "invalid partition" in done.stderr
    monkeypatch.setenv("PATH", str(spool.folder))
    assert "no sbatch here" in cli("submit", "pair.csv").stderr
    monkeypatch.setitem(sys.modules, "dask_jobqueue", None)
    assert "streambary[jobqueue]" in cli("submit", "pair.csv").stderr


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.binary().map(lambda data: data.replace(b"\0", b"\n")))
def test_bash_reads_back_any_quoted_word(data):
    word = quote(os.fsdecode(data))
    assert len(word.splitlines()) == 1
    assert subprocess.check_output(["bash", "-c", f"printf %s {word}"]) == data


@pytest.mark.parametrize("example", ["one-node.sh", "many-nodes.sh"])
def test_the_examples_use_the_site_settings(cli, monkeypatch, example):
    folder = Path(__file__).parents[2] / "pipelines" / "cluster"
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("DASK_CONFIG", str(folder))
    script = subprocess.check_output(["bash", folder / example, "images.npy", "--dry-run"], text=True)
    assert {"#SBATCH -p compute", "#SBATCH --qos=normal", "module load python"} <= set(script.splitlines())


@pytest.mark.parametrize(
    ("system", "site", "wanted"),
    [
        ("slurm", {"job-cpu": 2, "job-mem": "3G"}, ["--cpus-per-task=16", "--mem=32768M"]),
        (
            "pbs",
            {"resource-spec": "select=1:ncpus=2:mem=3GB:ib=true"},
            ["select=1:ncpus=16:mem=32768MB:ib=true"],
        ),
        ("pbs", {"resource-spec": "nodes=1:ppn=2,pmem=9gb"}, ["nodes=1:ppn=16,pmem=9gb,mem=32768MB"]),
        (
            "sge",
            {"resource-spec": "arch=x,h_vmem=3G", "job-extra-directives": ["-pe threaded 2"]},
            ["arch=x,h_vmem=2048M", "-pe threaded 16"],
        ),
        ("lsf", {"ncpus": 2, "mem": 3 * 10**9, "lsf-units": "mb", "use-stdin": True}, ["-n 16", "-M 34360"]),
    ],
)
def test_the_flags_beat_a_sites_amounts(cli, system, site, wanted):
    jobqueue()
    with dask.config.set({f"jobqueue.{system}.{key}": value for key, value in site.items()}):
        script = cli(
            "submit", "pair.csv", "--system", system, "--cores", "16", "--memory", "32GiB", "--dry-run"
        ).stdout
    assert all(any(line.endswith(text) for line in script.splitlines()) for text in wanted), script


def test_a_passing_fault_of_the_store_requeues_the_job(cli, spool, in_every_job):
    in_every_job(
        "import os\n"
        "from streambary.batch import script\n"
        "from streambary.errors import PassingWriteFault\n"
        "from streambary.run.job import Job\n"
        "def fail(*_):\n"
        "    open('failed', 'w').close()\n"
        "    raise PassingWriteFault('The service is down.')\n"
        "script.FAULT_PAUSE = 0\n"
        "if not os.path.exists('failed'): Job.save = fail\n"
    )
    cli("submit", "pair.csv", *SMALL)
    assert spool.codes() == [0, 0] and "The service is down" in spool.read(1, "log")
    assert status(cli)["status"] == "converged"
