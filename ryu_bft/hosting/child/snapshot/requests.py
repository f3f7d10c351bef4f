"""When a copy takes a snapshot, and when it is restored."""

import traceback
from typing import Any

from ryu_bft.hosting.child.manager import UnfitError
from ryu_bft.hosting.child.snapshot.errors import RestoreError
from ryu_bft.hosting.child.snapshot.image import Copy, FirstLoad, Snapshotter
from ryu_bft.hosting.child.snapshot.packing import unpack
from ryu_bft.hosting.child.web import Web
from ryu_bft.hosting.entries import SNAPSHOT_WAIT, Entry, Memory, Restore, TakeSnapshot

_LOADING = "the app has not finished loading; let `__init__` and `start` return"
_CALLS_OPEN = "an HTTP call has been open for over 2 s; let the app answer sooner"


def beginning(first: Entry, seed: str) -> tuple[FirstLoad, dict[str, Any] | None]:
    """With the snapshot to restore, if there is one."""
    if not isinstance(first.input, Restore):
        return FirstLoad(first.time, first.wall - first.time, f"{seed}/{first.index}"), None
    try:
        image = unpack(first.input.data)
    except RestoreError as error:
        raise UnfitError(str(error)) from None
    return FirstLoad(*image["origin"]), image


class SnapshotRequests:
    def __init__(self, copy: Copy, web: Web, image: dict[str, Any] | None) -> None:
        self._copy, self._web, self._image = copy, web, image
        self._snapshotter: Snapshotter | None = None
        self._why_not = _LOADING
        self.deadline: int | None = None

    @property
    def is_restoring(self) -> bool:
        return self._image is not None

    def on_started(self, manager: Any) -> None:
        try:
            self._snapshotter = Snapshotter(self._copy, manager)
            if self._image:
                self._snapshotter.restore(self._image)
        except RestoreError as error:
            raise UnfitError(f"it cannot take the snapshot: {error}") from None
        except Exception as error:
            traceback.print_exc()
            if self._image:
                raise UnfitError(f"it cannot take the snapshot: {error!r}") from None
            # It runs all the same.
            self._why_not = f"looking at the app's objects failed with {error!r:.200}; see its log"
        self._image = None

    def let_it_load(self) -> None:
        """An app may sleep as it loads. That time has passed long ago."""
        if self._copy.outside.help_it_load():
            return
        if (due := self._copy.hub.due) is None or due > self._image["clock"][0] + SNAPSHOT_WAIT:  # type: ignore[index]
            raise UnfitError(f"it cannot take the snapshot: {_LOADING}")
        self._copy.hub.pass_time(due)

    def if_wanted(self, entry: Entry) -> Memory | None:
        """At the end of each entry."""
        if isinstance(entry.input, TakeSnapshot) and self.deadline is None:
            self.deadline = entry.time + SNAPSHOT_WAIT
        if self.deadline is None:
            return None
        if self._snapshotter is None:
            obstacles = [self._why_not]
        else:
            obstacles = [_CALLS_OPEN] if self._web.has_open_calls else self._snapshotter.obstacles()
        if obstacles and entry.time < self.deadline:
            return None
        self.deadline = None
        if obstacles or self._snapshotter is None:
            return Memory(b"", tuple(obstacles))
        return self._snapshotter.take()
