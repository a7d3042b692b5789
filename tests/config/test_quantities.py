import pytest
from hypothesis import given
from hypothesis import strategies as st

from spikematch import SpikematchError
from spikematch.config.quantities import LONGEST_US, format_duration, parse_address, parse_duration


@pytest.mark.parametrize(
    ("text", "us"),
    [
        ("0", 0),
        ("250us", 250),
        ("250\N{MICRO SIGN}s", 250),
        ("250 \N{GREEK SMALL LETTER MU}s", 250),
        (" 1.5\N{NO-BREAK SPACE}ms ", 1_500),
        ("1.001ms", 1_001),
        (".5S", 500_000),
        ("2min", 120_000_000),
        ("1h", 3_600_000_000),
    ],
)
def test_durations(text, us):
    assert parse_duration(text) == us


@pytest.mark.parametrize(
    "text", ["", "5", "-1s", "1,500ms", "1m", "0.5us", "1e3s", "99999h", "nan"]
)
def test_a_doubtful_duration_is_refused(text):
    with pytest.raises(SpikematchError, match=repr(text)):
        parse_duration(text)


@given(st.integers(0, LONGEST_US))
def test_a_formatted_duration_reads_back(us):
    assert parse_duration(format_duration(us)) == us


def test_addresses():
    assert parse_address(" localhost:26090") == ("localhost", 26090)
    for text in "26090", ":26090", "host:", "host:65536", "host:-1", "::1:5":
        with pytest.raises(SpikematchError):
            parse_address(text)
