"""An SDN control plane that keeps routing correctly while controllers lie or crash.

The names here are the whole public API. Everything in the submodules may change.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ryu_bft.applications import Router as Router
    from ryu_bft.client.client import Client as Client
    from ryu_bft.client.client import Flow as Flow
    from ryu_bft.client.client import UnconfirmedError as UnconfirmedError
    from ryu_bft.client.survey import Status as Status
    from ryu_bft.common.errors import InputError as InputError
    from ryu_bft.common.errors import RefusedError as RefusedError
    from ryu_bft.common.errors import RyuBftError as RyuBftError
    from ryu_bft.common.messages.routing import HostRecord as HostRecord
    from ryu_bft.common.messages.service import Verdict as Verdict
    from ryu_bft.common.openflow.rules import ARP as ARP
    from ryu_bft.common.openflow.rules import CONTROLLER as CONTROLLER
    from ryu_bft.common.openflow.rules import IPV4 as IPV4
    from ryu_bft.common.openflow.rules import IPV6 as IPV6
    from ryu_bft.common.openflow.rules import TCP as TCP
    from ryu_bft.common.openflow.rules import UDP as UDP
    from ryu_bft.common.openflow.rules import Match as Match
    from ryu_bft.common.openflow.rules import Rule as Rule
    from ryu_bft.common.packets import Packet as Packet
    from ryu_bft.common.packets import parse_packet as parse_packet
    from ryu_bft.common.topology.model import Topology as Topology
    from ryu_bft.lab.experiments.description import Experiment as Experiment
    from ryu_bft.lab.experiments.description import FirstPackets as FirstPackets
    from ryu_bft.lab.experiments.description import Reservations as Reservations
    from ryu_bft.lab.experiments.description import TimedFault as TimedFault
    from ryu_bft.lab.experiments.rows import RequestRow as RequestRow
    from ryu_bft.lab.experiments.sweep import run_experiments as run_experiments
    from ryu_bft.lab.local.mininet_controller import RyuBft as RyuBft
    from ryu_bft.lab.testing import Testbed as Testbed
    from ryu_bft.lab.testing import check_determinism as check_determinism
    from ryu_bft.lab.testing import simulate as simulate
    from ryu_bft.state.application import Application as Application
    from ryu_bft.state.transaction import Refusal as Refusal
    from ryu_bft.state.transaction import Transaction as Transaction
    from ryu_bft.state.transaction import View as View

# Loaded on first use: a replica must let eventlet patch the standard library before anything else.
_EXPORTS = {
    "state.application": ("Application",),
    "client.client": ("Client", "Flow", "UnconfirmedError"),
    "client.survey": ("Status",),
    "common.errors": ("InputError", "RefusedError", "RyuBftError"),
    "common.messages.service": ("Verdict",),
    "common.openflow.rules": ("ARP", "CONTROLLER", "IPV4", "IPV6", "TCP", "UDP", "Match", "Rule"),
    "common.packets": ("Packet", "parse_packet"),
    "common.messages.routing": ("HostRecord",),
    "applications": ("Router",),
    "state.transaction": ("Refusal", "Transaction", "View"),
    "lab.experiments.description": ("Experiment", "FirstPackets", "Reservations", "TimedFault"),
    "lab.experiments.rows": ("RequestRow",),
    "lab.experiments.sweep": ("run_experiments",),
    "lab.local.mininet_controller": ("RyuBft",),
    "lab.testing": ("Testbed", "check_determinism", "simulate"),
    "common.topology.model": ("Topology",),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__


class _LastResort:
    """Asked for modules that no other importer has found. An earlier release may have had them."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> Any:
        if not name.startswith(f"{__name__}."):
            return None
        return importlib.import_module(f"{__name__}.compat.module_paths").forward(name)


sys.meta_path.append(_LastResort())
