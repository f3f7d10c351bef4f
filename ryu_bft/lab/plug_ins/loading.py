"""Turns a built-in name, FILE.py:Class or MODULE:Class into a protocol or a fault."""

import importlib
import inspect
import os
import traceback
from collections.abc import Callable, Iterable
from functools import cache
from hashlib import sha256
from pathlib import Path
from types import ModuleType
from typing import Any

from msgspec.structs import replace

from ryu_bft.common.errors import InputError
from ryu_bft.common.messages import codec
from ryu_bft.common.messages.voting import ProtocolMessage
from ryu_bft.consensus.protocols.protocol import Protocol
from ryu_bft.consensus.settings import PROTOCOL_NAMES
from ryu_bft.deployment.bundle import CLUSTER_FILE, Deployment, anchor_factory, import_file
from ryu_bft.deployment.config import ClusterConfig
from ryu_bft.lab.faults.attack import Attack, Attacker
from ryu_bft.lab.faults.base import Fault
from ryu_bft.lab.faults.kinds import FAULTS
from ryu_bft.lab.plug_ins.adapter import Adapter
from ryu_bft.lab.plug_ins.protocol import OrderingProtocol


def load_protocol(name: str) -> type[Protocol] | None:
    """None for a built-in one, which the charter chooses."""
    if name in PROTOCOL_NAMES:
        return None
    kind = load_class(name, OrderingProtocol, "protocol", PROTOCOL_NAMES)
    try:
        return _adapt(kind)
    except TypeError as error:
        raise InputError(f"{name}: {error}") from None


def load_fault(name: str) -> type[Fault]:
    if name in FAULTS:
        return FAULTS[name]
    kind = load_class(name, Attack, "fault", FAULTS)
    return type(kind.__name__, (Attacker,), {"attack_type": kind})


def pin_protocol(config: ClusterConfig) -> ClusterConfig:
    """For founding a cluster. Members then refuse any whose plug-in is another."""
    name = anchor_factory(config.consensus.protocol)
    if load_protocol(name) is None:
        return config
    consensus = replace(config.consensus, protocol=name)
    return replace(config, consensus=consensus, plug_in_sha256=_digest(name))


def load_pinned_protocol(deployment: Deployment) -> type[Protocol] | None:
    name = deployment.config.consensus.protocol
    protocol = load_protocol(name)
    if protocol and _digest(name) != deployment.config.plug_in_sha256:
        raise InputError(
            f"{name} is not the file that `plug_in_sha256` in {deployment.directory / CLUSTER_FILE}"
            " names; put the earlier one back, or start a new cluster"
        )
    return protocol


@cache
def _adapt(kind: type[OrderingProtocol]) -> type[Adapter]:
    messages = kind.messages
    if not isinstance(messages, tuple | list) or not all(
        isinstance(each, type) and issubclass(each, ProtocolMessage) for each in messages
    ):
        raise TypeError("make `messages` a tuple of subclasses of ProtocolMessage")
    try:
        codec.from_peer_with(tuple(messages))
    except (TypeError, NameError) as error:
        raise TypeError(
            f"its `messages` cannot be decoded ({error}); use other types for their fields"
        ) from None
    try:
        is_number = isinstance(kind.quorum_for(4, 1, 0), int)
    except TypeError:
        is_number = False
    if not is_number:
        raise TypeError("make `quorum_for(n, f, a)` a @staticmethod that returns a whole number")
    attributes = {"make": kind, "messages": tuple(messages), "quorum_for": kind.quorum_for}
    return type(kind.__name__, (Adapter,), attributes)


def load_class(name: str, base: type, what: str, built_in: Iterable[str]) -> Any:
    source, _, class_name = name.rpartition(":")
    if not (source and class_name):
        raise InputError(
            f"there is no {what} {name!r}; choose from {', '.join(built_in)}, or give FILE.py:Class"
        )
    module = _import(source, f"cannot load the {what} {name}")
    fitting = {
        key: each
        for key, each in vars(module).items()
        if isinstance(each, type) and issubclass(each, base) and each is not base
    }
    public = f"ryu_bft.plug_ins.{base.__name__}"
    if class_name not in fitting:
        problem = f"is no subclass of {public}" if hasattr(module, class_name) else "is not there"
        remedy = f"name {' or '.join(fitting)}" if fitting else f"write a subclass of {public}"
        raise InputError(f"{source}: the {what} {class_name} {problem}; {remedy}")
    kind = fitting[class_name]
    if missing := sorted(getattr(kind, "__abstractmethods__", ())):
        raise InputError(f"{name} lacks {', '.join(missing)}; add what docs/plug-ins.md describes")
    if hasattr(base, "start") and kind.__init__ is not vars(base)["__init__"]:
        raise InputError(f"{name} has an `__init__`; set its attributes in `start(self)`")
    _check_hooks(name, kind, base)
    return kind


def _check_hooks(name: str, kind: type, base: type) -> None:
    """A hook that is misspelt would never be called, and one with other arguments fail late."""
    hooks = {key: each for key, each in vars(base).items() if inspect.isfunction(each)}
    for key in dir(kind):
        own: Callable[..., object] = getattr(kind, key)
        if key.startswith("on_") and key not in hooks:
            known = ", ".join(each for each in hooks if each.startswith("on_")) or "none"
            raise InputError(f"{name}: nothing calls `{key}`; rename it. The hooks are: {known}")
        if key in hooks and own is not hooks[key]:
            parameters = list(inspect.signature(hooks[key]).parameters)
            try:
                inspect.signature(own).bind(*parameters)
            except TypeError:
                raise InputError(f"{name}: write it as `{key}({', '.join(parameters)})`") from None


def _import(source: str, failure: str) -> ModuleType:
    if source.endswith(".py") and not os.path.isfile(source):
        raise InputError(f"{failure}: there is no file {os.path.abspath(source)}; correct the path")
    try:
        if source.endswith(".py"):
            # By its contents too, so that a running replica takes up an attack that was edited.
            return import_file(source, sha256(Path(source).read_bytes()).hexdigest()[:12])
        return importlib.import_module(source)
    except (Exception, SystemExit) as error:
        raise InputError(f"{failure}: {describe_error(error, source)}; mend that") from None


def describe_error(error: BaseException, source: str = "") -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [f" in line {f.lineno}" for f in frames if f.filename == os.path.abspath(source)]
    return f"{type(error).__name__}: {error}{''.join(lines[-1:])}"


def _digest(name: str) -> str:
    module = _import(name.rpartition(":")[0], f"cannot load the protocol {name}")
    return sha256(Path(inspect.getfile(module)).read_bytes()).hexdigest()
