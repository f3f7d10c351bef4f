"""Apps for OpenFlow 1.0, 1.2, 1.4 and 1.5."""

import re
import shutil
from pathlib import Path

import pytest

from ryu_bft.common import levels
from ryu_bft.common.messages.hosting import VERSIONS_PATH, WHOLE_SENDER, HttpCall, Origin, Traffic
from ryu_bft.common.openflow import versions, wire
from ryu_bft.common.openflow.wire import Type
from ryu_bft.hosting.entries import Connected, Entry, Greeted, Screened, Started, origin_of
from ryu_bft.hosting.spec import Spec
from ryu_bft.hosting.starting.trial import Trial
from ryu_bft.lab.app_check.check import Recording
from tests.hosting.rig import APPS, need_ryu
from tests.hosting.test_journal import Bed
from tests.machine import DATAPATH_TYPE, private_machine
from tests.rig import RYU_BFT, eventually, ryu_bft

EDITIONS = {"": 1, "_12": 3, "_14": 5, "_15": 6}
# Five switches in a row, between two hosts. The last offers every version.
CHAIN = f"""
ip link add left1 type veth peer right0
n=0
for protocols in OpenFlow10 OpenFlow10,OpenFlow12 OpenFlow13 OpenFlow12,OpenFlow14 '[]'; do
  n=$((n + 1))
  ip link add left$((n + 1)) type veth peer right$n
  ovs-vsctl add-br br$n -- set bridge br$n datapath_type={DATAPATH_TYPE} fail_mode=secure \
    protocols=$protocols other-config:datapath-id=000000000000000$n \
    other-config:disable-in-band=true -- set-controller br$n tcp:127.0.0.1:6653
  for port in left$n right$n; do
    ip link set $port arp off addrgenmode none
    ip link set $port up
    ovs-vsctl add-port br$n $port
  done
done
for end in 1:right0 2:left6; do
  host=host${{end%:*}} port=${{end#*:}}
  ip netns add $host
  ip link set $port netns $host
  ip -n $host address add 10.0.0.${{end%:*}}/16 dev $port
  ip -n $host link set $port addrgenmode none
  ip -n $host link set $port up
done
"""


def trial_of(*apps, arguments=()):
    need_ryu()
    return Trial(Spec(apps=apps, framework="ryu", arguments=arguments))


@pytest.mark.parametrize("version", sorted(versions.ALL))
def test_a_packets_origin_is_found_in_every_version(version):
    raw = wire.packet_in(7, bytes(6) + b"source" + bytes(48), 0, version)
    assert origin_of(raw) == Origin(7, b"source")
    assert origin_of(raw[:8]) == WHOLE_SENDER


@pytest.mark.parametrize("level", [levels.HOSTING.since, levels.OPENFLOW_VERSIONS.since])
def test_the_journal_takes_a_guards_hello_from_its_level_on(level):
    bed = Bed(level)
    assert bed.ask("s2", Traffic(7, 0, versions.hello(1, [1, 4]))) is None
    expected = Greeted(7, 2, 1, (1, 4)) if levels.OPENFLOW_VERSIONS.at(level) else Connected(7, 2)
    assert bed.newest.input == expected
    assert bed.ask("s2", Traffic(8, 0, b"\xff")) is None


@pytest.mark.slow
@pytest.mark.parametrize("edition", EDITIONS)
def test_ryus_editions_learn_and_find_links_on_the_made_up_switches(edition):
    version, apps = EDITIONS[edition], [f"ryu.app.simple_switch{edition}", "ryu.app.ofctl_rest"]
    # Ryu's discovery of links ends at 1.4.
    apps += ["ryu.app.rest_topology"] * (version < wire.V1_5)
    with trial_of(*apps, arguments=("--observe-links",) * (version < wire.V1_5)) as trial:
        (recording := Recording(trial, version)).play(["/stats/port/1", "/v1.0/topology/links"], 6)
        assert "Traceback" not in trial.log
    outputs = [output for _, output in recording.steps]
    written = [raw for output in outputs for each in output.written for raw in each.messages]
    assert {raw[0] for raw in written} == {version}
    assert sum(raw[1] == Type.FLOW_MOD for raw in written) > 6
    ports, links = [each.response.body for output in outputs for each in output.responses][:2]
    assert ports.count(b'"rx_packets": 30') == 4
    assert links.count(b'"src"') == (6 if version < wire.V1_5 else 0)


@pytest.mark.slow
def test_the_app_names_its_versions_when_it_declines_and_a_guard_cannot_pose():
    def answer(news):
        (written,) = trial.give(Entry(next(indexes), 1, "s1", news)).written
        return written.messages, written.continuation.closes

    indexes, declined = iter(range(2, 99)), ((versions.hello(1, [1]),), True)
    with trial_of("ryu.app.simple_switch") as trial:
        trial.give(Entry(1, 1, "", Started()))
        [told] = trial.give(Entry(1, 1, "admin", HttpCall("GET", VERSIONS_PATH, (), b""))).responses
        assert told.response.body == bytes([1])
        assert answer(Greeted(1, 1, 4, (1, 4))) == declined
        assert answer(Greeted(2, 1, 99, (1,))) == declined
        assert "OFP_VERSIONS" not in trial.log
        assert answer(Greeted(3, 1, 5, (4, 5))) == declined
        assert (
            "s1: the switch offers OpenFlow 1.3, 1.4, and the app speaks OpenFlow 1.0" in trial.log
        )
        assert "protocols=OpenFlow10" in trial.log
        for session, (version, dpid) in enumerate([(1, 2), (4, 1)], start=4):
            (request,), _ = answer(Greeted(session, 1, 1, (1, 4)))
            lie = wire.features_reply(bytes([version]) + request[1:], dpid, 1)
            assert answer(Screened(lie)) == ((), True)
        assert trial.log.count("disconnecting s1") == 2


@pytest.mark.switches
@pytest.mark.parametrize("is_edited", [False, pytest.param(True, marks=pytest.mark.long)])
def test_under_run_each_switch_gets_the_highest_version_in_common(tmp_path, is_edited):
    need_ryu()
    app = Path(shutil.copy(APPS / "any_version.py", tmp_path))
    with private_machine(tmp_path) as machine:
        machine.start("run", f"ryu-bft run {app}")
        machine.sh(CHAIN)
        eventually(lambda: machine.log("run").count(" on 3 ports") == 5, 90)
        spoken = sorted(re.findall(r"switch (\d) speaks (\d)", machine.log("run")))
        assert "".join(version for _, version in spoken) == "13456"
        machine.sh("ip netns exec host1 ping -c 1 -w 30 10.0.0.2")
        if not is_edited:
            return

        app.write_text(app.read_text().replace("(RyuApp):", "(RyuApp):\n    OFP_VERSIONS = [1, 5]"))
        machine.sh("ryu-bft restart-app")
        eventually(lambda: machine.log("run").count(" on 3 ports") == 9, 90)
        spoken = sorted(re.findall(r"switch (\d) speaks (\d)", machine.log("run"))[5:])
        assert ["".join(each) for each in spoken] == ["11", "21", "45", "55"]
        refusal = "s3: the switch offers OpenFlow 1.3, and the app speaks OpenFlow 1.0, 1.4"
        eventually(lambda: refusal in machine.log("run"))


@pytest.mark.switches
@pytest.mark.long
@pytest.mark.parametrize("edition", EDITIONS)
def test_ryus_editions_forward_in_an_emulation(edition):
    need_ryu()
    emulate = "emulate", "--topology=linear:2", f"--ryu-app=ryu.app.simple_switch{edition}"
    ryu_bft(*emulate, "--", *RYU_BFT, "exec", "h1", "--", "ping", "-c1", "-w30", "10.0.0.2")


@pytest.mark.switches
def test_in_band_control_is_refused_with_the_reason():
    need_ryu()
    emulate = "emulate", "--topology=linear:2", "--ryu-app=ryu.app.simple_switch"
    refused = ryu_bft(*emulate, "--control=in-band", "--", "true", check=False)
    assert refused.returncode == 2
    assert "speaks OpenFlow 1.0, and only in 1.3 can a guard hide" in refused.stderr
