"""What the caller fixes of a simulation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from ryu_bft.applications import Router
from ryu_bft.common.topology.load import load_topology
from ryu_bft.common.topology.model import Topology
from ryu_bft.lab.plug_ins.loading import load_fault, load_protocol
from ryu_bft.lab.plug_ins.policy_loading import load_policy
from ryu_bft.state.application import Application


@cache
def ring(switches: int) -> Topology:
    return load_topology(f"ring:{switches}")


@dataclass(frozen=True)
class Options:
    """What is left as None is chosen by each seed."""

    # This, the liars and the policy are built-in names, or FILE.py:Class.
    protocol: str
    replicas: int | None = None
    max_byzantine: int | None = None
    max_crashed: int | None = None
    paper: bool | None = None
    real_signatures: bool = False
    application: Callable[[Topology], Application] = Router
    # The kind of each faulty replica. More than f break the fault model.
    liars: tuple[str, ...] | None = None
    level: int | None = None
    # No storm: the liars alone must not slow the cluster down.
    calm: bool | None = None
    amended: bool | None = None
    remodelled: bool | None = None
    # The lying replicas work together with other members' keys.
    conspiring: bool | None = None
    # A hosted app in place of the router.
    hosted: bool | None = None
    # It chooses the groups, which are otherwise drawn at random.
    policy: str | None = None

    def check_names(self) -> None:
        """Raises `InputError`, where a seed would only report a crash."""
        load_protocol(self.protocol)
        for kind in self.liars or ():
            if kind not in ("twins", "slip"):
                load_fault(kind)
        if self.policy:
            load_policy(self.policy)
