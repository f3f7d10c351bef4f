"""docker/gateway.yaml, over a stack that hosts an app."""

import json
import os
import shutil

from tests.conftest import need
from tests.docker.stack import PATIENCE, REPLICAS, Stack, docker
from tests.gateway.rig import ALLOW_THE_GREETER, GREETER
from tests.rig import eventually


def test_it_alone_has_a_way_out_and_does_what_is_listed(tmp_path):
    need(shutil.which("docker") and os.environ.get("RYU_BFT_IMAGE"), "scripts/test-docker")
    mounted = {"volumes": [f"{GREETER}:/app/greeter.py:ro"]}
    services = dict.fromkeys(("init", *REPLICAS), mounted)
    (app := tmp_path / "app.yaml").write_text(json.dumps({"services": services}))
    stack = Stack("hosting", "--ryu-app /app/greeter.py")
    compose = f"docker compose -f compose.yaml -f gateway.yaml -f {app}"
    try:
        stack.sh(f"{compose} up --detach gateway {' '.join(REPLICAS)}")
        eventually(lambda: "`gateway.listen`" in stack.sh(f"{compose} logs gateway"), PATIENCE)
        stack.run("gateway", f"{ALLOW_THE_GREETER} /bundle/member.toml")
        stack.sh(f"{compose} restart gateway")

        outside = f"{stack.project}_outside"
        call = "run", "--rm", "--network", outside, os.environ["RYU_BFT_IMAGE"], "curl", "-sm9"
        eventually(
            lambda: docker(*call, "telnet://gateway:7000", check=False).stdout == "ryu-bft\n"
        )
        eventually(lambda: stack.inspect("gateway")["State"]["Health"]["Status"] == "healthy")
        assert list(stack.inspect("c1")["NetworkSettings"]["Networks"]) == [stack.network]
        assert "CapBnd:\t0000000000000000" in stack.run("gateway", "cat /proc/1/status").stdout
    finally:
        print(logs := stack.sh(f"{compose} logs --no-color"))
        stack.sh(f"{compose} down --volumes")
    assert "Traceback" not in logs
