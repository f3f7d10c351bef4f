"""What a user writes. `trial.py` checks it."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from ryu_bft.common import limits
from ryu_bft.common.topology.model import Topology
from ryu_bft.deployment.config import ROUTER

Source = Literal["real", "simulated"]
Rate = Annotated[float, Meta(gt=0, le=100_000)]
# Each from a source to a destination. One that is listed twice is twice as likely.
Pairs = Annotated[Sequence[tuple[str, str]], Meta(min_length=1)]


class _Described(Struct, frozen=True, forbid_unknown_fields=True):
    pass


class Reservations(_Described, frozen=True, tag=True):
    """Asked for by a client beside the source, or beside the host `client`; never released.

    They come at random, `per_second` in all; or else each source keeps some `outstanding`.
    """

    per_second: Rate | None = None
    pairs: Pairs | None = None
    bandwidth: int | float | str = "100k"
    outstanding: Annotated[int, Meta(ge=1, le=limits.REQUESTS_IN_FLIGHT)] | None = None
    client: str | None = None


class FirstPackets(_Described, frozen=True, tag=True):
    """Each is the first of a new flow. They come at random, `per_second` in all."""

    per_second: Rate
    pairs: Pairs | None = None


class TimedFault(_Described, frozen=True):
    """`at` is in seconds from the start of the workload. A pair of names is a link.

    A switch goes "down" and "up"; any other fault by its name is its guard's.
    """

    at: Annotated[float, Meta(ge=0)]
    target: str | tuple[str, str]
    kind: str


class Experiment(_Described, frozen=True, kw_only=True):
    topology: str | Topology
    workload: Annotated[Sequence[Reservations | FirstPackets], Meta(min_length=1)]
    seconds: Annotated[float, Meta(gt=0, le=86_400)] = 10.0
    faults: Sequence[TimedFault] = ()
    source: Source = "simulated"
    seed: int | str = 1
    name: Annotated[str, Meta(max_length=1000)] = ""
    protocol: str = "obft"
    replicas: int = 4
    max_byzantine: int = 1
    max_crashed: int = 0
    paper: bool = False
    # FILE.py:Class; or without a class, a Ryu app to host.
    application: str = ROUTER
    options: Mapping[str, Any] = {}
    # The switch of each replica.
    placement: Sequence[str] | None = None
    in_band: bool = False
    # Executions a second, for replicas that are to be slow.
    speeds: Mapping[str, Rate] = {}
    # A policy's name; or fixed groups, for hosts' clients and for switches.
    groups: str | Mapping[str, Sequence[str]] = "ilp"
