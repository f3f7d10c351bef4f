"""The guard's count: an update is obeyed once a witness, f + 1 replicas, has sent it alike."""

from collections import defaultdict
from collections.abc import Callable, Collection

from ryu_bft.common import limits
from ryu_bft.common.messages.service import Update


class UpdateCounter:
    def __init__(self, is_witness: Callable[[Collection[str]], bool]) -> None:
        self._is_witness = is_witness
        # Each replica has one voice for each version: a second offer replaces its first.
        self._offers: defaultdict[str, dict[tuple[bool, int], Update]] = defaultdict(dict)

    def offer(self, replica: str, update: Update, wanted: int) -> None:
        """`wanted` is the lowest version that is still of use."""
        horizon = update.version + 1 if update.full else wanted + limits.UPDATES_AHEAD
        if not wanted <= update.version < horizon:
            return
        offers = self._offers[replica]
        offers[update.full, update.version] = update
        if len(offers) == 1:
            return
        fulls = [key for key in offers if key[0]]
        if len(fulls) > limits.FULL_UPDATES_PER_REPLICA:
            del offers[fulls[0]]
        while len(offers) > 1 and sum(each.size for each in offers.values()) > limits.UPDATE_BYTES:
            del offers[next(iter(offers))]

    def agreed(self, version: int) -> Update | None:
        """The step to `version`, if a witness sent the same one."""
        return self._agreed((False, version))

    def agreed_full(self) -> Update | None:
        """The newest whole configuration that a witness sent."""
        keys = {key for offers in self._offers.values() for key in offers if key[0]}
        return next(filter(None, map(self._agreed, sorted(keys, reverse=True))), None)

    def is_anyone_ahead(self) -> bool:
        """Whether some correct replica holds an update that has not been applied."""
        return self._is_witness([name for name, offers in self._offers.items() if offers])

    def discard_through(self, version: int) -> None:
        for offers in self._offers.values():
            for key in [key for key in offers if key[1] <= version]:
                del offers[key]

    def forget(self, replica: str) -> None:
        self._offers.pop(replica, None)

    def _agreed(self, key: tuple[bool, int]) -> Update | None:
        senders: dict[bytes, list[str]] = {}
        for replica, offers in self._offers.items():
            if update := offers.get(key):
                senders.setdefault(update.digest, []).append(replica)
                if self._is_witness(senders[update.digest]):
                    return update
        return None
