"""A network that runs already. What a file leaves unstated is taken from it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from ryu_bft.common.topology.edit import ends_of
from ryu_bft.common.topology.model import End, Link, Topology

# Two switches, and the port that the file gives for each, if any.
Wish = tuple[str, str, int | None, int | None]


class Running:
    def __init__(
        self, topology: Topology, busy: Iterable[End] = (), cables: Iterable[tuple[End, End]] = ()
    ) -> None:
        """No `busy` port is given out. A new link takes one of `cables` if that fits."""
        self.topology = topology
        self.switches = {switch.name: switch for switch in topology.switches}
        self.hosts = {host.name: host for host in topology.hosts}
        self.links = {ends_of(link): link for link in topology.links}
        self._cables = [*self.links, *(ends for ends in cables if ends not in self.links)]
        self.busy = {*busy, *(end for ends in self._cables for end in ends)}
        self.busy |= {(host.switch, host.port) for host in topology.hosts}

    def match_links(self, wishes: Sequence[Wish]) -> list[tuple[Wish, Link | None]]:
        """Each wish with its ports filled in where a cable fits, and the link that it is now."""
        between: dict[frozenset[str], list[tuple[End, End]]] = defaultdict(list)
        for ends in self._cables:
            between[frozenset(dict(ends))].append(ends)
        matched: list[tuple[Wish, Link | None]] = [(wish, None) for wish in wishes]
        # Of parallel links, those that state their ports choose first.
        for index in sorted(range(len(wishes)), key=lambda index: wishes[index].count(None)):
            a, b, a_port, b_port = wishes[index]
            for ends in (free := between[frozenset((a, b))]):
                ports = dict(ends)
                if a_port in (None, ports[a]) and b_port in (None, ports[b]):
                    matched[index] = (a, b, ports[a], ports[b]), self.links.get(ends)
                    free.remove(ends)
                    break
        return matched


# Each format has a parser of its own, and only the draft that they all fill needs to know this.
current: ContextVar[Running | None] = ContextVar("running", default=None)


@contextmanager
def starting_from(running: Running) -> Iterator[None]:
    token = current.set(running)
    try:
        yield
    finally:
        current.reset(token)
