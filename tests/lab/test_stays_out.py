"""What an operator must trust does not include the lab. These are the real processes."""

import re
import subprocess

import pytest

from tests.rig import RYU_BFT, Loopback, eventually

pytestmark = pytest.mark.slow


def imported(log):
    return set(re.findall(r"^import '([\w.]+)'", log, re.MULTILINE))


def test_deployed_processes_import_nothing_from_the_lab(tmp_path, monkeypatch):
    cluster = Loopback(tmp_path)
    bundles, logs = cluster.directory, {}
    with cluster, monkeypatch.context() as patch:
        patch.setenv("PYTHONVERBOSE", "1")
        cluster.processes.stop("c1")
        cluster.start("c1")
        cluster.processes.start("s1", [*RYU_BFT, "guard", str(bundles / "s1")])
        cluster.processes.start("reassigner", [*RYU_BFT, "reassigner", str(bundles / "reassigner")])
        eventually(lambda: "s1 is connected" in cluster.log("c1"))
        with cluster.client() as client:
            eventually(lambda: client.status().assignment)
        for command in ["status"], ["flows"]:
            argv = [*RYU_BFT, *command, "--dir", str(bundles)]
            logs[command[0]] = subprocess.run(argv, capture_output=True, text=True).stderr
        logs.update({name: cluster.log(name) for name in ("c1", "s1", "reassigner")})
    for name, own in {
        "c1": "replica.node",
        "s1": "guard.core",
        "reassigner": "reassigner.solve",
        "status": "client.survey",
        "flows": "client.client",
    }.items():
        modules = imported(logs[name])
        assert f"ryu_bft.{own}" in modules
        assert not [each for each in modules if each.startswith(("ryu_bft.lab", "mininet"))]
