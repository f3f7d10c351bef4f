"""The charters that a member has learned of, on its disk.

They prove themselves, so a copy may come from anywhere. That is how a member finds the cluster when
every replica that it knows is gone.
"""

import fcntl
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from msgspec import Struct

from ryu_bft.common import limits
from ryu_bft.common.disk import opened
from ryu_bft.common.errors import InputError
from ryu_bft.common.messages.charter import Succession
from ryu_bft.deployment.state_files import read_json, write_json

log = logging.getLogger(__name__)

CHARTERS_FILE = "charters.json"
_VERSION = 1
FILE_BYTES = 32 * limits.KIB * limits.CHARTERS


class _Document(Struct):
    version: int
    successions: tuple[Succession, ...]


def write_charters(directory: Path, successions: Sequence[Succession]) -> None:
    write_json(directory / CHARTERS_FILE, _Document(_VERSION, tuple(successions)))


def read_charters(path: Path) -> tuple[Succession, ...]:
    return read_json(path, _Document, "copy it from another bundle", FILE_BYTES).successions


class CharterFiles:
    def __init__(self, bundle: Path, state: Path) -> None:
        self._state = state
        # Copies: in the bundle, and beside it, where an administrator's commands leave one.
        places = bundle, bundle.resolve().parent
        self._stamps: dict[Path, object] = {place / CHARTERS_FILE: None for place in places}
        self._kept = 0

    def load(self, learn: Callable[[Succession], object], known: Callable[[], int]) -> None:
        """What it has once learned must not be lost in silence, or removed replicas count again."""
        path = self._state / CHARTERS_FILE
        for succession in read_charters(path) if path.exists() else ():
            learn(succession)
            self._kept = succession.charter.number
        if known() < self._kept:
            raise InputError(
                f"{path}: charter {known() + 1} is not signed by this deployment's replicas; "
                "copy the file from another bundle's state"
            )
        for succession in self.news():
            learn(succession)

    def news(self) -> Iterator[Succession]:
        """Of the copies that have changed."""
        for path, seen in self._stamps.items():
            try:
                status = path.stat()
                self._stamps[path] = status.st_ino, status.st_mtime_ns, status.st_size
                if self._stamps[path] != seen:
                    yield from read_charters(path)
            except OSError:
                continue
            except InputError as error:
                log.warning("%s", error)

    def keep(self, successions: Sequence[Succession]) -> None:
        if len(successions) <= self._kept:
            return
        self._kept = len(successions)
        try:
            self._state.mkdir(exist_ok=True)
            with opened(self._state) as directory:
                fcntl.flock(directory, fcntl.LOCK_EX)
                if self._count_on_disk() < len(successions):
                    write_charters(self._state, successions)
        except OSError as error:
            log.warning(
                "cannot write %s (%s): after a restart removed replicas count again",
                *(self._state / CHARTERS_FILE, error),
            )

    def _count_on_disk(self) -> int:
        """Several processes may share a client's bundle, and none may undo what another learned."""
        try:
            return len(read_charters(self._state / CHARTERS_FILE))
        except InputError:
            return 0
