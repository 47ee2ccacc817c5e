import inspect
import re
from urllib.parse import unquote

import pytest
import typer

import streambary as sb
from manual import NOTEBOOKS, PAGES, ROOT, label, prose, read
from streambary import terminal
from streambary.cli import app
from streambary.methods import METHODS

API = ROOT / "docs" / "api.md"
OTHERS = [path for folder in ("notebooks", "pipelines", "storage") for path in (ROOT / folder).rglob("*.md")]


def missing(names, page=API):
    """The names that stand in no code span of the page."""
    words = set(re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`]+)`", prose(page)))))
    return sorted(set(names) - words)


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.+)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS + sorted(OTHERS), ids=label)
def test_relative_links_resolve(page):
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(page)):
        file, _, anchor = unquote(link).partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    assert [label(page) for page in PAGES[1:] if f"({label(page)})" not in read(PAGES[0])] == []


def test_every_name_and_option_is_documented():
    public = [getattr(sb, name) for name in sb.__all__ if not name.endswith("Error") and name != "Result"]
    parameters = [p for value in public for p in inspect.signature(value).parameters.values()]
    assert missing(sb.__all__ + [p.name for p in parameters if p.kind != p.VAR_KEYWORD]) == []


def test_every_field_is_documented():
    images = sb.datasets.blobs(2, 8)
    values = sb.barycenter(images, max_iter=1), sb.estimate(images)
    assert missing(name for value in values for name in dir(value) if not name.startswith("_")) == []


def test_every_command_and_flag_is_documented():
    commands = typer.main.get_command(app).commands
    assert [name for name in commands if f"| `{name}" not in read(API).partition("## Commands")[2]] == []
    flags = {flag for command in commands.values() for p in command.params for flag in p.opts}
    assert missing(flag for flag in flags if flag.startswith("-")) == []


def test_every_exit_status_is_documented():
    statuses = {0, terminal.FAILED, terminal.BAD_INPUT, terminal.STOPPED_EARLY}
    assert set(map(int, re.findall(r"(?m)^\| (\d+) \|", read(API)))) == statuses


def test_every_method_is_in_the_guide():
    assert missing(METHODS, ROOT / "docs" / "methods.md") == []
