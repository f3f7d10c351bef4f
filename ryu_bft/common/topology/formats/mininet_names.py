"""The networks that `mn --topo` has by name, built by Mininet's own classes."""

import inspect
from typing import Any

from mininet.util import splitArgs

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.formats.from_mininet import convert
from ryu_bft.common.topology.formats.mininet_classes import topo, topolib
from ryu_bft.common.topology.model import Topology
from ryu_bft.common.topology.reporting import Warn
from ryu_bft.common.topology.validate import check_size

_CLASSES = {
    "linear": (topo.LinearTopo, "linear,3,2"),
    "minimal": (topo.MinimalTopo, "minimal"),
    "reversed": (topo.SingleSwitchReversedTopo, "reversed,3"),
    "single": (topo.SingleSwitchTopo, "single,3"),
    "torus": (topolib.TorusTopo, "torus,3,3"),
    "tree": (topolib.TreeTopo, "tree,depth=2,fanout=3"),
}


class _Bounded:
    """Stops at the limits, long before a mistyped size has filled the memory."""

    _switch_count = _host_count = 0

    def addNode(self, name: str, **options: Any) -> Any:
        self._switch_count += "isSwitch" in options
        self._host_count += "isSwitch" not in options
        check_size(switches=self._switch_count, hosts=self._host_count)
        return super().addNode(name, **options)  # type: ignore[misc]


def build(name: str, argument: str | None, warn: Warn) -> Topology:
    spec = name if argument is None else f"{name},{argument.replace(' ', '')}"
    (base, example), (_, arguments, keywords) = _CLASSES[name], splitArgs(spec)
    signature = inspect.signature(base.build)
    known = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD][1:]
    takes = ", ".join(each.name for each in known) or "nothing"
    advice = f"{name} takes {takes}; write one such as {example}"
    try:
        signature.replace(parameters=known).bind(*arguments, **keywords)
    except TypeError as error:
        raise InputError(f"{error}: {advice}") from None
    if not all(isinstance(each, int) and each > 0 for each in (*arguments, *keywords.values())):
        raise InputError(f"give each size as a whole number from 1: {advice}")
    try:
        built = type(base.__name__, (_Bounded, base), {})(*arguments, **keywords)
    except InputError:
        raise
    except Exception as error:
        # Mininet refuses a small torus with a plain exception, and a deep tree by recursing.
        raise InputError(f"Mininet cannot build that ({error}); {advice}") from None
    return convert(built, spec, {}, warn)[0]
