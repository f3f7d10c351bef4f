"""Whatever a decoder is given, it returns a value or raises its declared error."""

from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ryu_bft import InputError, RyuBftError
from ryu_bft.common.address import Address
from ryu_bft.common.messages.codec import MalformedError
from ryu_bft.deployment.config import ClusterConfig, parse_config
from ryu_bft.deployment.net.link import frame, length_prefixed
from tests.fuzz.targets import TARGETS, TOPOLOGY_TARGETS

DEEP = 100_000
AWKWARD = [
    *(bytes([byte]) for byte in b"\x00\x01\x7f\x80\x90\xc0\xc1\xff[]{}\"'=.:-\n"),
    # In MessagePack: lengths of 4 GiB, the extreme integers, a float, a timestamp, bad UTF-8.
    *(bytes([kind]) + b"\xff" * 4 for kind in b"\xc6\xc9\xdb\xdd\xdf"),
    *(bytes([kind]) + b"\xff" * 8 for kind in b"\xcb\xcf\xd3"),
    *(b"\xc7\x0c\xff" + b"\x7f" * 12, b"\xa3\xed\xa0\x80"),
    *(b"nan", b"1e999", b"9" * 30, b"0x" + b"f" * 5000, b"true", b"1979-05-27", b"\\ud800"),
]
NESTED = [
    b"\x91" * DEEP + b"\x00",
    b"\x81\x00" * DEEP + b"\x00",
    b"[" * DEEP,
    b'{"a":' * DEEP,
    b"{a=" * DEEP,
]
each_target = pytest.mark.parametrize("name", TARGETS)
edits = st.tuples(
    st.integers(0, 1000), st.integers(0, 4), st.sampled_from(AWKWARD) | st.binary(max_size=4)
)


@pytest.mark.parametrize("name", TARGETS | TOPOLOGY_TARGETS)
def test_the_samples_are_valid(name):
    target = (TARGETS | TOPOLOGY_TARGETS)[name]
    assert target.samples
    for sample in target.samples:
        if name == "proof":
            with pytest.raises(RyuBftError, match="a signature is wrong"):
                target.read(sample)
        else:
            target.read(sample)


@each_target
@settings(max_examples=50)
@given(data=st.binary(max_size=200))
def test_any_bytes(name, data):
    TARGETS[name].feed(data)


@each_target
@given(choice=st.integers(0, 100), changes=st.lists(edits, min_size=1, max_size=3))
def test_mutations_of_valid_input(name, choice, changes):
    target = TARGETS[name]
    data = bytearray(target.samples[choice % len(target.samples)])
    for position, length, replacement in changes:
        position %= len(data) + 1
        data[position : position + length] = replacement
    target.feed(bytes(data))


@each_target
def test_every_truncation(name):
    for sample in TARGETS[name].samples:
        for end in range(0, len(sample), 1 + len(sample) // 200):
            TARGETS[name].feed(sample[:end])


@each_target
def test_deep_nesting(name):
    """Also as an extra field, which a decoder skips without knowing its type."""
    sample = TARGETS[name].samples[0]
    one_more_field = bytes([sample[0] + 1]) + sample[1:]
    for nested in NESTED:
        for start in (b"", one_more_field, sample + b"key = ", b'{"proof":["Proof",'):
            TARGETS[name].feed(start + nested)


@given(st.lists(st.binary(max_size=20)), st.integers(1, 30))
def test_frames_come_out_whole_however_the_stream_is_cut(payloads, size):
    stream, buffer, take, taken = (
        b"".join(map(frame, payloads)),
        bytearray(),
        length_prefixed(20),
        [],
    )
    for start in range(0, len(stream), size):
        buffer += stream[start : start + size]
        taken += iter(lambda: take(buffer), None)  # noqa: B023
    assert taken == payloads


def test_a_frame_that_is_too_long_is_refused_from_its_header():
    with pytest.raises(MalformedError, match="the limit is 20"):
        length_prefixed(20)(bytearray(frame(bytes(21))[:4]))


@pytest.mark.parametrize("text", ["a:00000165536", "[]:1", "a]b:1", "[[::1]]:1", "tcp:tcp:1:0"])
def test_bad_addresses(text):
    with pytest.raises(ValueError, match="is not HOST:PORT"):
        Address.parse(text)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("version = 0x" + "f" * 5000, "`version`"),
        ("version = 1\napplication.options.x = [" + "9" * 30 + "]", "application.options.x"),
        ("version = 1\nconsensus.checkpoint_bytes = " + "9" * 30, "consensus.checkpoint_bytes"),
        ("version = 1\napplication.options." + "a." * 5000 + "a = 1", "nested too deeply"),
        ("version = 1\napplication.options.x = " + "[" * 50 + "]" * 50, "nested too deeply"),
        ("version\N{NO-BREAK SPACE}= 1", "no-break space on line 1"),
        ("", "`version` is missing"),
        ('version = "1"', "without quotes"),
        ('version = 1\nconsensus.protocol = "OBFT"', "use one of: mpbft, obft, sbft"),
        ('version = 1\nfounders.c1.role = "Replica"', "use one of: admin, client, gateway, guard"),
    ],
    ids=range(10),
)
def test_bad_configuration(text, problem):
    with pytest.raises(InputError, match=f"cluster.toml.*{problem}"):
        parse_config(text, Path("cluster.toml"), ClusterConfig)
