"""Which apps to host, and how. It is the `options` of the journal in `cluster.toml`."""

from collections.abc import Mapping
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct
from msgspec.structs import replace

from ryu_bft.common import limits
from ryu_bft.common.openflow import wire

FACTORY = "ryu_bft.hosting.journal:Journal"
Framework = Literal["ryu", "os_ken"]


class Spec(Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    apps: Annotated[tuple[str, ...], Meta(min_length=1)]
    framework: Framework
    # As for `ryu-manager`, which is run in `directory`.
    arguments: tuple[str, ...] = ()
    directory: str = "/"
    # As $TZ takes it.
    time_zone: str = "UTC"
    # What the apps spoke when they were named. Guards try these first; the apps have the last word.
    openflow_versions: Annotated[tuple[Literal[1, 3, 4, 5, 6], ...], Meta(min_length=1)] = (4,)
    # The founding f, which the replicated state does not hold.
    max_byzantine: Annotated[int, Meta(ge=0)] = 1
    # The processor time that one input may take.
    hang_seconds: Annotated[float, Meta(ge=0.1, le=3600)] = 120.0
    journal_bytes: Annotated[int, Meta(ge=limits.KIB, le=128 * limits.MIB)] = 16 * limits.MIB

    @property
    def lab_version(self) -> int:
        """For switches that are emulated or made up: 1.3, unless the apps lack it."""
        spoken = self.openflow_versions
        return wire.VERSION if wire.VERSION in spoken else max(spoken)

    def runs_like(self, other: "Spec") -> bool:
        """Whether a copy could not tell them apart."""
        return replace(self, journal_bytes=other.journal_bytes) == other

    @staticmethod
    def of(options: Mapping[str, object]) -> "Spec":
        """Raises `ValueError`."""
        return msgspec.convert(options, Spec)
