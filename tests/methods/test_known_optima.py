"""Published optima, and ones found by HiGHS, of real data sets."""

import pytest

import streambary as sb
from references import assert_proof

pytestmark = pytest.mark.both_ways


@pytest.mark.parametrize(
    ("name", "first", "support", "low", "high"),
    [
        ("ellipses.npy", None, "free", 95.9873821, 95.9873821),
        ("ellipses.npy", None, "input", 96.145377, 96.145379),
        ("square-clouds.csv", None, "free", 0.2255715793, 0.2255715793),
        ("mnist-threes.npy", 10, "input", 4.7248869168, 4.7248869168),
        ("mnist-threes.npy", 60, "input", 5.197850, 5.197855),
        ("mnist-threes.npy", 10, "free", 4.582755, 4.582762),
        ("colours.csv", None, "colours-support.csv", 711.3005363, 711.3005363),
    ],
)
def test_the_optimum_lies_between_the_bounds(data, name, first, support, low, high):
    measures = sb.read_measures(data / name)[:first]
    if support.endswith(".csv"):
        support = sb.formats.read_support(data / support)
    result = sb.barycenter(measures, support=support)
    assert result.status == "converged" and result.gap <= 1e-4
    assert result.lower_bound <= high * (1 + 1e-9) and low * (1 - 1e-9) <= result.objective
    assert_proof(result, measures)
