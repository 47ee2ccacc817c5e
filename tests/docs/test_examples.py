import itertools
import re
import shlex
import shutil

import numpy as np
import pytest
import typer

import streambary as sb
from manual import PAGES, ROOT, blocks, label, read, run_apart
from streambary.cli import app

PYTHON = [page for page in PAGES if blocks(page, "python")]


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """The files that examples take a reader to have."""
    folder, images = tmp_path_factory.mktemp("samples"), sb.datasets.blobs(3, 8)
    np.save(folder / "images.npy", images)
    sb.formats.write_plans(sb.barycenter(images, support="input", max_iter=100), folder / "plans.npz")
    return folder


@pytest.mark.parametrize("page", PYTHON, ids=label)
def test_python_blocks_run(page, samples, tmp_path, monkeypatch):
    shutil.copytree(samples, tmp_path, dirs_exist_ok=True)
    found = blocks(page, "python")
    compiled = [compile(block.source, str(page), "exec") for block in found]
    sources = [block.source for block in found if block.runs]
    if any("@record" in source for source in sources):  # A new record would outlive the test.
        run_apart([(str(page), source) for source in sources], tmp_path)
        return
    monkeypatch.chdir(tmp_path)
    space = {"__name__": "__main__"}
    for code in itertools.compress(compiled, [block.runs for block in found]):
        exec(code, space)


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_no_block_is_missed(page):
    for language in ("python", "sh"):
        assert len(blocks(page, language)) == read(page).count(f"```{language}")
    assert not re.search(r"```(py|bash|console)\n", read(page)), "Mark blocks as python or sh."


def commands(page):
    for block in blocks(page, "sh"):
        for line in block.source.replace("\\\n", " ").splitlines():
            if line.startswith("streambary "):
                words = shlex.split(line, comments=True)[1:]
                yield list(itertools.takewhile(lambda word: word not in (">", "|", "&&", "&", "2>"), words))


def parse(words):
    root = typer.main.get_command(app)
    context = root.make_context("streambary", list(words))
    name, command, rest = root.resolve_command(context, list(words))
    parsed = command.make_context(name, rest, parent=context)
    if name == "submit":
        root.commands["solve"].make_context("solve", list(parsed.args), parent=context)


@pytest.fixture
def job_files(tmp_path, monkeypatch):
    """The parser opens job files, so the manual's own must be there."""
    (tmp_path / "job.toml").write_text(blocks(ROOT / "docs" / "job-files.md", "toml")[0].source)
    (tmp_path / "pipelines").symlink_to(ROOT / "pipelines")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("words", [words for page in PAGES for words in commands(page)], ids=" ".join)
def test_command_parses(words, job_files):
    try:
        parse(words)
    except typer.Exit as ended:  # --help and --version
        assert ended.exit_code == 0


@pytest.mark.parametrize(
    ("line", "cause"),
    [("slove a.npy", "slove"), ("solve a.npy --tol x", "valid"), ("submit a.npy --tole 1", "--tole")],
)
def test_a_wrong_command_does_not_parse(line, cause):
    with pytest.raises(Exception, match=cause):
        parse(line.split())
