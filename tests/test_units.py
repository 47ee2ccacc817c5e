import pytest

from streambary.errors import InputError
from streambary.units import format_bytes, format_seconds, parse_bytes, parse_seconds


@pytest.mark.parametrize(
    ("size", "count"),
    [("2GB", 2 * 10**9), ("1.5 gib", 3 * 2**29), ("700M", 7 * 10**8), ("1e3", 1000), (5, 5)],
)
def test_sizes(size, count):
    assert parse_bytes(size) == count


@pytest.mark.parametrize(
    ("duration", "seconds"),
    [("2h", 7200), ("1h30m", 5400), ("1 min 5 s", 65), ("250ms", 0.25), ("0", 0), (3, 3)],
)
def test_durations(duration, seconds):
    assert parse_seconds(duration) == seconds


@pytest.mark.parametrize("parse", [parse_bytes, parse_seconds])
@pytest.mark.parametrize("nonsense", ["", "lots", "-1", "2XB", "1h30", "1,5m", -1, float("nan"), True, None])
def test_nonsense_is_refused(parse, nonsense):
    with pytest.raises(InputError, match="is not a"):
        parse(nonsense)


def test_formats_round_into_the_next_unit():
    assert [format_bytes(n) for n in (0, 999_999, 4.576e9)] == ["0 B", "1 MB", "4.58 GB"]
    assert [format_seconds(s) for s in (9.5, 59.99, 5400, 90_000)] == ["9.5s", "1m00s", "1h30m", "1d01h"]
