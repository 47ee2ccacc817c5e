import json

import pytest

from manual import NOTEBOOKS, ROOT, cells, label, read, run_apart


def test_the_index_lists_every_notebook():
    index = read(ROOT / "notebooks" / "README.md")
    assert NOTEBOOKS and [path.name for path in NOTEBOOKS if path.name not in index] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=label)
def test_no_outputs_are_stored(path):
    assert not any(
        cell.get("outputs") or cell.get("execution_count") for cell in json.loads(read(path))["cells"]
    )


@pytest.mark.parametrize("path", NOTEBOOKS, ids=label)
def test_notebook_runs(path, tmp_path):
    sources = [source.replace("%matplotlib inline", "") for source in cells(path, "code")]
    assert sources
    run_apart([(f"{path.name}, code cell {n}", source) for n, source in enumerate(sources, 1)], tmp_path)
