"""Rules and causes in words, whatever a lying guard or client has signed."""

import importlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ryu_bft.client.history.reading import HistoryFilter, select
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.history import AppMessage, LoggedChange
from ryu_bft.common.messages.service import Command, PacketIn, Repaired
from ryu_bft.common.openflow.describe import describe_mod
from tests.hosting.rig import need_ryu


@pytest.mark.parametrize("version", [0, 2, 3, 4, 5])
def test_a_flow_mod_of_any_version_reads_alike(version):
    need_ryu()
    protocols = importlib.import_module("ryu.ofproto.ofproto_protocol")
    switch = protocols.ProtocolDesc(version + 1)
    parser = switch.ofproto_parser
    actions, match = [parser.OFPActionOutput(2)], parser.OFPMatch(in_port=1)
    if version:
        rest = {"instructions": [parser.OFPInstructionActions(4, actions)]}
    else:
        rest = {"actions": actions}
    mod = parser.OFPFlowMod(switch, match=match, priority=7, idle_timeout=5, **rest)
    mod.serialize()
    words = "table=0 priority=7 idle_timeout=5 in_port=1 actions=output:2"
    assert describe_mod(bytes(mod.buf)) == ("add", words)


@given(
    st.sampled_from([b"", b"\1\x0a", b"\4\x0a", b"\1\x0e", b"\4\x0e", b"\4\x1d"]),
    st.binary(max_size=120),
)
def test_no_bytes_keep_the_history_from_being_read(start, rest):
    raw = start + rest
    causes = PacketIn(1, raw), AppMessage(raw), Command(raw), Repaired(1, ((True, raw),))
    changes = [LoggedChange("s1", "input", 1, encode(c), rules=(("s1", 1, raw),)) for c in causes]
    entries, _ = select(changes, HistoryFilter())
    assert [len(entry.rules) for entry in entries if entry.summary] == [1] * 4
