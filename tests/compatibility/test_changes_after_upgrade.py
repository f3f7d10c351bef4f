import pytest

from tests.compatibility.releases import release_1  # noqa: F401
from tests.compatibility.resumed import resumed
from tests.rig import eventually
from tests.system.checks import tables_match_flows
from tests.system.test_network_changes import grow_and_shrink


@pytest.mark.switches
@pytest.mark.long
def test_the_network_of_release_1_changes_once_it_is_upgraded(tmp_path, release_1, monkeypatch):  # noqa: F811
    monkeypatch.chdir(tmp_path)
    old = []

    def reserve(net):
        old.append(net.client.reserve("h2", "h1", "1M"))

    with resumed(tmp_path, release_1, "--topology", "linear:3", before=reserve) as net:
        for command in (("topology", "apply", "ring:3"), ("topology", "discover"), ("drain", "s2")):
            assert "needs level 2" in net.cli(*command, check=False).stderr
        assert "s3" in net.cli("topology", "export").stdout
        eventually(lambda: net.cli("upgrade", check=False).returncode == 0)
        grow_and_shrink(net)
        paths = {flow.id: flow.path for flow in net.client.flows()}
        assert paths[old[0].id] == ["s2", "s3", "s4", "s1"]
        tables_match_flows(net)
