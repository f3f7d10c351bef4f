"""The networks that have a name."""

import re
from importlib import resources

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.draft import Draft, Plug
from ryu_bft.common.topology.formats.native import parse_toml
from ryu_bft.common.topology.model import Topology
from ryu_bft.common.topology.reporting import Warn
from ryu_bft.common.topology.validate import check_size

_MININETS = ("linear", "minimal", "reversed", "single", "torus", "tree")
NAMES = ("fat-tree", "internet2", "ring", *_MININETS)
USAGE = (
    "fat-tree[:K], internet2, linear:N, ring:N, a name of Mininet's such as single,3 or tree,2,2"
)


def build(name: str, rest: str, warn: Warn) -> Topology:
    """`rest` is what follows the name: nothing, or a colon or comma and the arguments."""
    argument = rest[1:] if rest else None
    if name in _MININETS and not re.fullmatch("linear:[^,=]*", name + rest):
        from ryu_bft.common.topology.formats import mininet_names

        return mininet_names.build(name, argument, warn)
    if name == "internet2":
        if argument is not None:
            raise InputError("this network has a fixed size; write just internet2")
        text = (resources.files("ryu_bft.common.topology") / "internet2.toml").read_text("utf-8")
        return parse_toml(text, name, warn)
    if name == "fat-tree" and argument is None:
        argument = "4"
    if argument is None or not re.fullmatch("[0-9]{1,9}", argument):
        raise InputError(f"give the size as a whole number, such as {name}:4")
    size = int(argument)
    draft = Draft(f"{name}:{size}", warn)
    {"fat-tree": _fat_tree, "linear": _linear, "ring": _ring}[name](draft, size)
    return draft.resolve()


def _linear(draft: Draft, size: int) -> None:
    for i in range(1, size + 1):
        draft.add_switch(f"s{i}")
    for i in range(1, size):
        draft.add_link(f"s{i}", f"s{i + 1}")


def _ring(draft: Draft, size: int) -> None:
    if size < 3:
        raise InputError("a ring needs at least 3 switches; try ring:3 or linear:2")
    _linear(draft, size)
    draft.add_link(f"s{size}", "s1")


def _fat_tree(draft: Draft, k: int) -> None:
    """K pods of K/2 leaves and K/2 aggregation switches, under (K/2)² cores. Leaves come first."""
    if k < 2 or k % 2:
        raise InputError("K must be even and at least 2, such as fat-tree:4")
    half = k // 2
    check_size(switches=k * k + half * half)
    slots = [(pod, i) for pod in range(k) for i in range(half)]
    leaves = {slot: f"s{n}" for n, slot in enumerate(slots, 1)}
    aggregators = {slot: f"s{n}" for n, slot in enumerate(slots, len(slots) + 1)}
    cores = [f"s{2 * len(slots) + n + 1}" for n in range(half * half)]

    for role, layer in (("leaf", leaves), ("aggregation", aggregators)):
        for (pod, i), name in layer.items():
            draft.add_switch(name, f"pod {pod + 1} {role} {i + 1}")
    for n, name in enumerate(cores, 1):
        draft.add_switch(name, f"core {n}")

    for n, (pod, i) in enumerate(slots):
        for j in range(half):
            draft.add_host(f"h{n * half + j + 1}", [Plug(leaves[pod, i])])
            draft.add_link(leaves[pod, i], aggregators[pod, j])
    for pod, i in slots:
        for j in range(half):
            draft.add_link(aggregators[pod, i], cores[i * half + j])
