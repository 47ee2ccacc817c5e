"""Import paths that a released manual showed."""

import importlib

import pytest

SHOWN = {
    "formats": "read_barycenter read_measures read_support write_frames write_plans write_result write_theta",
    "formats.tables": "read_table",
    "methods": "METHODS",
    "methods.appraisal": "appraisal_bytes appraise",
    "methods.approximate": "Approximate",
    "methods.base": "Method Solver Standing",
    "methods.duals": "total_price",
    "methods.rough": "exact_plan",
    "runtime.documents": "record",
    "runtime.memory": "Needs",
}


@pytest.mark.parametrize("module", SHOWN)
def test_a_released_path_still_leads_to_its_names(module):
    found = importlib.import_module(f"streambary.{module}")
    assert [name for name in SHOWN[module].split() if not hasattr(found, name)] == []
