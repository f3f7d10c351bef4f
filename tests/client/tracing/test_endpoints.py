"""Hosts as users type them."""

import pytest

from ryu_bft import InputError
from ryu_bft.client.tracing.endpoints import declared, find_endpoint
from tests.routing.harness import line

HOSTS = list(declared(line(2)))


@pytest.mark.parametrize(
    ("typed", "words"),
    [
        ("H1", "did you mean 'h1'?"),
        ("s1", "such as h1"),
        ("10.0.0.2:80", "--port"),
        ("h2:80", "--port"),
        ("10.0.0.2/24", "without its /24"),
        ("h2%7", "no host 'h2' in VLAN 7"),
    ],
)
def test_a_mistake_is_named(typed, words):
    with pytest.raises(InputError) as refusal:
        find_endpoint(typed, HOSTS)
    assert words in str(refusal.value)
