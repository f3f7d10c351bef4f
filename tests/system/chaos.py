"""Seeded mishaps for an emulation: kills, lost disks, pauses and cuts, and an administrator."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count
from pathlib import Path

from ryu_bft import RyuBftError
from tests.rig import eventually

# Of a ring of four. The chords come and go.
RING = [("s1", "s2"), ("s2", "s3"), ("s3", "s4"), ("s4", "s1")]
_CHORDS = [("s1", "s3"), ("s2", "s4")]


def descendants(pid):
    """The command line of each process below this one, by id."""
    parents, found = {}, {}
    for entry in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            parent = int((entry / "stat").read_text().rpartition(")")[2].split()[1])
            parents.setdefault(parent, {})[int(entry.name)] = (entry / "cmdline").read_bytes()
    waiting = [pid]
    while waiting:
        children = parents.get(waiting.pop(), {})
        found |= children
        waiting += children
    return found


class Mishaps:
    def __init__(self, net, replicas, random, is_hosted):
        """`replicas` is a list, which the administrator keeps up to date."""
        self.kills = 0
        self.story = []
        self._net, self._replicas, self._random = net, replicas, random
        self._seconds = 0.0
        self._links = RING[:2] if is_hosted else RING
        self._kinds = [self.kill_one] * 3 + [self.kill_two, self.kill_all, self.kill_guards]
        self._kinds += [self.wipe, self.pause, self.flap_link, self.restart_switch]
        self._kinds += [self.kill_copy] * 2 * is_hosted
        self._to_come = []

    def strike(self):
        """Each kind has its turn before any comes again."""
        self._to_come = self._to_come or self._random.sample(self._kinds, len(self._kinds))
        kind, self._seconds = self._to_come.pop(), self._random.uniform(0, 1)
        chosen = self._random.sample(list(self._replicas), 2)
        self.story.append((kind.__name__, *chosen))
        kind(*chosen)
        time.sleep(self._random.uniform(0.2, 1))

    def kill_one(self, name, _):
        self._kill(name)

    def kill_two(self, *names):
        self._kill(*names)

    def kill_all(self, *_):
        self._kill(*self._replicas, "guards", "reassigner")

    def kill_guards(self, *_):
        self._kill("guards")

    def kill_copy(self, name, _):
        for replica in self._pids(name):
            self.kills += self._signal(descendants(replica), signal.SIGKILL)

    def wipe(self, name, _):
        """A second lost disk, before the first is made good, is more than the cluster bears."""
        eventually(lambda: set(self._net.states().values()) == {"active"}, 120)
        self.kills += self._fault(name, "wipe")

    def pause(self, *names):
        pids = [pid for name in names[: self._random.randint(1, 2)] for pid in self._pids(name)]
        self._signal(pids, signal.SIGSTOP)
        time.sleep(3 * self._seconds)
        self._signal(pids, signal.SIGCONT)

    def flap_link(self, *_):
        link = self._random.choice(self._links)
        self._net.order("link", *link, "down")
        time.sleep(self._seconds)
        self._net.order("link", *link, "up")

    def restart_switch(self, *_):
        self._net.order("switch", self._random.choice(self._net.switches), "restart")

    def _kill(self, *names):
        with ThreadPoolExecutor(len(names)) as pool:
            self.kills += sum(pool.map(lambda name: self._fault(name, "kill"), names))
            time.sleep(self._seconds)
            list(pool.map(lambda name: self._fault(name, "restart"), names))

    def _fault(self, name, kind):
        """False for a replica that the administrator has just removed."""
        try:
            self._net.order("fault", name, kind)
        except RyuBftError:
            if name in ("guards", "reassigner", *self._replicas):
                raise
            return False
        return True

    def _pids(self, replica):
        bundle = f"/deployment/{replica}/ryu.conf".encode()
        return [pid for pid, line in descendants(self._net.process.pid).items() if bundle in line]

    @staticmethod
    def _signal(pids, number):
        sent = 0
        for pid in pids:
            with suppress(ProcessLookupError):
                os.kill(pid, number)
                sent += 1
        return sent


class Administrator:
    """It repeats each command until that succeeds, as one who is interrupted would."""

    def __init__(self, net, replicas, random, is_hosted):
        self.changes = 0
        self._net, self._replicas, self._random = net, replicas, random
        self._joiners = (f"c{number}" for number in count(5))
        self._kinds = [self.set_protocol, self.replace_replica, self.take_backup]
        self._kinds += [] if is_hosted else [self.drain, self.recable]

    def act(self):
        self._random.choice(self._kinds)()
        self.changes += 1

    def set_protocol(self):
        self._insist("config", "set", f"protocol={self._random.choice(['mpbft', 'sbft', 'obft'])}")

    def replace_replica(self):
        replicas, joiner = self._replicas, next(self._joiners)
        self._insist("member", "add", joiner, "--replica")
        replicas.append(joiner)
        self._insist("member", "remove", replicas.pop(self._random.randrange(len(replicas))))

    def take_backup(self):
        self._insist("backup", self._net.directory / "backup")

    def drain(self):
        link = self._random.choice(RING)
        self._insist("drain", *link)
        self._insist("undrain", *link)

    def recable(self):
        links = ", ".join(f"[{a}, {b}]" for a, b in RING + self._random.sample(_CHORDS, 1))
        file = self._net.directory / "next.yaml"
        hosts = "{h1: s1, h2: s2, h3: s3, h4: s4}"
        file.write_text(f"switches: [s1, s2, s3, s4]\nlinks: [{links}]\nhosts: {hosts}\n")
        self._insist("topology", "apply", file)

    def _insist(self, *command):
        for _ in range(20):
            done = self._net.cli(*command, "--timeout", 20, check=False)
            if done.returncode == 0:
                return
            time.sleep(1)
        raise AssertionError(f"{command}: {done.stderr}")
