"""The settings that can change while the cluster runs, by the keys of `ryu-bft config`."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import msgspec

from ryu_bft.client import network
from ryu_bft.client.amending import Amender
from ryu_bft.client.connection import Connection
from ryu_bft.client.hosted import is_hosting
from ryu_bft.client.renewals import await_renewal, last_renewal
from ryu_bft.common import limits
from ryu_bft.common.errors import InputError, RefusedError
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.charter import Configure
from ryu_bft.consensus.settings import PROTOCOL_NAMES, Settings
from ryu_bft.hosting.spec import Spec
from ryu_bft.state.figures import GENERAL, PER_MEMBER

OPTION = "option."
_FAULTS = {"f": "max_byzantine", "a": "max_crashed"}
_KEYS = ("protocol", *_FAULTS, *GENERAL, *(f"{kind}.NAME" for kind in (*PER_MEMBER, "option")))


@dataclass(frozen=True)
class Configuration:
    charter: int
    replicas: list[str]
    learners: list[str]
    settings: dict[str, Any]


def read_configuration(connection: Connection) -> Configuration:
    survey, bundle = connection.survey(), connection.bundle
    charter, plan = survey.committee.charter, survey.plan(bundle)
    options = bundle.config.application.options | network.read_blueprint(connection).options
    settings: dict[str, Any] = {"protocol": survey.committee.settings.protocol}
    settings |= {key: getattr(charter, field) for key, field in _FAULTS.items()}
    settings |= {key: getattr(plan, key) for key in GENERAL}
    for kind in PER_MEMBER:
        settings |= {f"{kind}.{name}": value for name, value in getattr(plan, kind).items()}
    settings |= {OPTION + name: value for name, value in options.items()}
    learners = [learner.name for learner in charter.learners]
    return Configuration(charter.number, list(charter.names), learners, settings)


def configure(connection: Connection, changes: Mapping[str, Any]) -> bool:
    """All of them or none. None brings back what `cluster.toml` has.

    Returns whether a hosted app starts afresh.
    """
    options = {k.removeprefix(OPTION): v for k, v in changes.items() if k.startswith(OPTION)}
    if not options:
        Amender(connection).configure(_request(changes, connection.bundle.config.consensus))
        return False
    if len(options) < len(changes):
        raise InputError("the application's options are a change of their own; use two commands")
    return _set_options(connection, options)


def _set_options(connection: Connection, options: Mapping[str, Any]) -> bool:
    """They are set back if a hosted app does not load with them."""
    bundle = connection.bundle
    before = last_renewal(connection) if is_hosting(bundle) else None
    old = network.read_blueprint(connection).options
    network.set_options(connection, options)
    founding, new = bundle.config.application.options, {**old, **options}
    new = {name: value for name, value in new.items() if value is not None}
    if not is_hosting(bundle) or Spec.of(founding | old).runs_like(Spec.of(founding | new)):
        return False
    try:
        await_renewal(connection, before)
    except RefusedError:
        network.set_options(connection, {name: old.get(name) for name in options})
        raise
    return True


def _request(changes: Mapping[str, Any], founding: Settings) -> Configure:
    fields: dict[str, Any] = {}
    figures = []
    for key, value in changes.items():
        field = _FAULTS.get(key, key)
        if field in ("protocol", *_FAULTS.values()):
            fields[field] = getattr(founding, field) if value is None else _checked(key, value)
        elif key in GENERAL or (key.partition(".")[0] in PER_MEMBER and "." in key):
            figures.append((key, _text(value)))
        else:
            raise InputError(_unknown(key))
    if founding.is_plug_in and fields.get("protocol") == founding.protocol:
        raise InputError("only a new cluster can take up a plug-in; name a built-in protocol")
    request = Configure(0, figures=tuple(figures), **fields)
    try:
        return msgspec.msgpack.decode(encode(request), type=Configure)
    except (msgspec.ValidationError, UnicodeEncodeError):
        raise InputError(
            f"set at most {limits.FIGURES_PER_REQUEST} at once, each to a number or a switch's name"
        ) from None


def _checked(key: str, value: object) -> object:
    if key == "protocol":
        if str(value).lower() not in PROTOCOL_NAMES:
            raise InputError(f"protocol is {value!r}; use one of: {', '.join(PROTOCOL_NAMES)}")
        return str(value).lower()
    if type(value) is not int or not 0 <= value <= limits.REPLICAS:
        raise InputError(f"{key} is {value!r}; give a whole number from 0 to {limits.REPLICAS}")
    return value


def _text(value: object) -> str | None:
    if isinstance(value, float):
        return f"{value:f}".rstrip("0").rstrip(".")
    return None if value is None else str(value)


def _unknown(key: str) -> str:
    if key in ("paper", "shrink", "checkpoint_bytes"):
        return f"{key} is fixed for the life of a deployment"
    if key in Settings.__struct_fields__:
        return f"{key} is each member's own; edit cluster.toml in the bundles, and restart in turn"
    close = difflib.get_close_matches(key, _KEYS, n=1)
    remedy = f"did you mean {close[0]}?" if close else f"there are: {', '.join(_KEYS)}"
    return f"there is no setting {key!r}; {remedy}"
