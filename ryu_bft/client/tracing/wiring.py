"""Which cable or host is on each port, as far as that is known."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping

from ryu_bft.client.tracing.endpoints import TracedHost
from ryu_bft.common.topology.model import End


class Wiring:
    def __init__(self, far_ends: Mapping[End, End], hosts: Iterable[TracedHost]) -> None:
        self.far_ends = dict(far_ends)
        self.hosts = list(hosts)

    def hosts_at(self, port: End) -> list[TracedHost]:
        return [host for host in self.hosts if host.at == port]

    def distances(
        self, switch: str, is_usable: Callable[[End], bool] = lambda end: True
    ) -> dict[str, int]:
        """In cables, for each switch that has a way to this one."""
        exits: dict[str, list[End]] = {}
        for end in self.far_ends:
            exits.setdefault(end[0], []).append(end)
        found, queue = {switch: 0}, deque([switch])
        while queue:
            near = queue.popleft()
            for end in exits.get(near, ()):
                if (far := self.far_ends[end][0]) not in found and is_usable(end):
                    found[far] = found[near] + 1
                    queue.append(far)
        return found
