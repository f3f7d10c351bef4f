"""One Compose project, driven as a user would drive it."""

import json
import os
import re
import subprocess
from contextlib import contextmanager
from pathlib import Path

from tests.rig import eventually

DIRECTORY = Path(__file__).parents[2] / "docker"
REPLICAS = ["c1", "c2", "c3", "c4"]
PATIENCE = 90


def docker(*arguments, check=True):
    command = ["docker", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


class Stack:
    # No flow may expire, or a later test could not tell new rules from old.
    def __init__(self, name="test", options="--topology ring:6 --option idle_seconds=3600"):
        self.project = f"ryu-bft-{name}-{os.getpid()}"
        self.network = f"{self.project}_control"
        has_plugin = docker("compose", "version", check=False).returncode == 0
        self._compose = "docker compose" if has_plugin else "docker-compose"
        self._env = {**os.environ, "COMPOSE_PROJECT_NAME": self.project, "RYU_BFT_INIT": options}

    def sh(self, script):
        """Runs lines of the guide, with this machine's Compose and with no terminal."""
        script = re.sub(r"docker compose (exec|run)", r"\g<0> -T", script)
        done = subprocess.run(
            ["sh", "-ec", script.replace("docker compose", self._compose)],
            cwd=DIRECTORY,
            env=self._env,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=240,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def container(self, service):
        labels = {"project": self.project, "service": service}
        filters = (f"--filter=label=com.docker.compose.{k}={v}" for k, v in labels.items())
        (found,) = docker("ps", "--all", "--quiet", *filters).stdout.split()
        return found

    def inspect(self, service):
        return json.loads(docker("inspect", self.container(service)).stdout)[0]

    def address(self, service):
        return self.inspect(service)["NetworkSettings"]["Networks"][self.network]["IPAddress"]

    def run(self, service, command, check=True):
        return docker("exec", self.container(service), "sh", "-c", command, check=check)

    def get(self, replica, path):
        return self.run(replica, f"curl -s -m 5 127.0.0.1:970{replica[1]}{path}", False).stdout

    def await_all_links(self):
        """A replica can catch up through some of its peers, so equal hashes do not show this."""
        wanted = ('members_connected{role="replica"} 3', 'members_connected{role="guard"} 6')

        def has_all(replica):
            metrics = self.get(replica, "/metrics")
            return all(line in metrics for line in wanted)

        eventually(lambda: all(map(has_all, REPLICAS)), PATIENCE)

    def state_hashes(self):
        status = json.loads(self.sh("docker compose run --rm cli status --json"))
        return {each["name"]: (each["state"], each["state_hash"]) for each in status["replicas"]}

    def agreed_hash(self):
        """Waits until all four replicas are active, and have the same state."""

        def agreed():
            (state, digest), *others = set(self.state_hashes().values())
            return not others and state == "active" and digest

        return eventually(agreed, PATIENCE)

    def ping(self, src, dst):
        self.run("switches", f"ip netns exec h{src} ping -c 2 -i 0.1 -w 30 10.0.0.{dst}")

    def has_flow(self, switch, src, dst):
        """By the switch's own table."""
        table = self.run("switches", f"ovs-ofctl -O OpenFlow13 dump-flows s{switch}").stdout
        return f"dl_src=02:00:00:00:00:{src:02x},dl_dst=02:00:00:00:00:{dst:02x}" in table

    @contextmanager
    def lossless_pings(self, src, dst):
        """Pings throughout the block, and fails if one is lost."""
        self.ping(src, dst)
        ping = f"echo $$; exec ip netns exec h{src} ping -i 0.1 -w 240 10.0.0.{dst}"
        command = ["docker", "exec", self.container("switches"), "sh", "-c", ping]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            pid = int(process.stdout.readline())
            try:
                yield
            finally:
                self.run("switches", f"kill -INT {pid}")
                output = process.stdout.read()
        answered = [int(n) for n in re.findall(r"icmp_seq=(\d+) ttl", output)]
        sent = int(re.search(r"(\d+) packets transmitted", output)[1])
        assert sorted(answered) == list(range(1, len(answered) + 1)), output
        # The last may be on its way.
        assert len(answered) >= max(2, sent - 1), output
