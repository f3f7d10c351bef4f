import pytest
from hypothesis import given
from hypothesis import strategies as st

from ryu_bft.common.errors import InputError
from ryu_bft.common.units import MAX_BANDWIDTH_BPS, format_bandwidth, parse_bandwidth, parse_delay


@pytest.mark.parametrize(
    "text",
    [
        *["10M", "10m", "10Mb", "10Mbps", "10mbit", "10 Mbit/s", "10 MBit/s", "10 Mb/s"],
        *["10\N{NO-BREAK SPACE}Mbits/sec", " 0.01G ", "10000k", "1e7", "10_000_000", 10**7, 1e7],
    ],
)
def test_spellings_of_ten_megabits(text):
    assert parse_bandwidth(text) == 10_000_000


@pytest.mark.parametrize("text", ["10MB", "10 MB/s", "10MBps", "10 Mbyte/s", "10B"])
def test_bytes_are_not_taken_for_bits(text):
    with pytest.raises(InputError, match="bytes or bits"):
        parse_bandwidth(text)


@pytest.mark.parametrize(
    "text",
    [
        *["", "fast", "0", "-1M", "0.1", "1,5G", "1,000", "10Mi", "nan", "inf", "1e999", "1.1P"],
        *[True, float("nan"), float("inf"), pytest.param(10**5000, id="huge")],
    ],
)
def test_bad_bandwidths(text):
    with pytest.raises(InputError, match="bandwidth"):
        parse_bandwidth(text)


@pytest.mark.parametrize(
    ("bps", "text"),
    [(0, "0 bit/s"), (999, "999 bit/s"), (2_500_000_000, "2.5 Gbit/s"), (999_999_999, "1 Gbit/s")],
)
def test_format(bps, text):
    assert format_bandwidth(bps) == text


@given(st.integers(1, MAX_BANDWIDTH_BPS))
def test_what_is_printed_can_be_typed_back(bps):
    assert parse_bandwidth(str(bps)) == bps
    assert parse_bandwidth(format_bandwidth(bps)) == pytest.approx(bps, rel=1e-5)


@given(st.text() | st.text("0123456789.eE+-_ MGkbps/") | st.floats() | st.integers())
def test_any_bandwidth_is_in_range_or_refused(text):
    try:
        bps = parse_bandwidth(text)
    except InputError:
        return
    assert 1 <= bps <= MAX_BANDWIDTH_BPS


@pytest.mark.parametrize("text", ["2.5ms", "2500 us", "2500µs", "0.0025s", "2.5 msec", 2.5])
def test_spellings_of_a_delay(text):
    assert parse_delay(text) == 2.5


@pytest.mark.parametrize("text", ["-1ms", "5 parsecs", "61s", "soon"])
def test_bad_delays(text):
    with pytest.raises(InputError, match="delay"):
        parse_delay(text)
