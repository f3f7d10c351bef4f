"""The public client."""

import ipaddress
import os
import re
import threading
from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Literal

import msgspec

from ryu_bft.client.connection import Connection
from ryu_bft.client.health import read_status
from ryu_bft.client.history.reading import HistoryFilter, HistoryListing, read_history
from ryu_bft.client.network import read_blueprint
from ryu_bft.client.survey import Status
from ryu_bft.common import levels, limits
from ryu_bft.common.errors import InputError, RefusedError, RyuBftError
from ryu_bft.common.messages import routing as records
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.routing import (
    FLOWS_QUERY,
    HOSTS_QUERY,
    KEY_PATTERN,
    QUOTAS_QUERY,
    UNKNOWN_COMMAND,
    Pin,
    Quota,
    Release,
    Reserve,
    ReserveOnce,
    SetQuota,
)
from ryu_bft.common.messages.service import ChangeKind, Command
from ryu_bft.common.units import parse_bandwidth
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.locate import find_bundle
from ryu_bft.routing.flows.quotas import decode_quota
from ryu_bft.routing.flows.registry import decode_flow
from ryu_bft.state import rows as long_answers
from ryu_bft.state.blueprint import Blueprint

_decode_host = msgspec.msgpack.Decoder(records.HostRow).decode

_NEEDS_SECOND_ROUTER = levels.too_low(levels.SECOND_ROUTER.since, levels.LOWEST)


@dataclass(frozen=True)
class Flow:
    """Bandwidth from `src` to `dst`. One that has lost its path is "stranded", with a `reason`."""

    id: str
    status: Literal["accepted", "stranded"]
    src: str
    dst: str
    path: list[str]
    bandwidth_bps: int
    kind: Literal["reserved", "learned"]
    owner: str
    protocol: str | None
    port: int | None
    # The port by which it leaves each switch of `path`, which tells parallel links apart.
    out_ports: list[int]
    reason: str | None


@dataclass(frozen=True)
class KnownHost:
    """One MAC address in one VLAN, and where it was last seen."""

    name: str
    mac: str
    vlan: int | None
    switch: str
    port: int
    addresses: list[str]
    up: bool
    pinned: bool
    conflict: str | None


class UnconfirmedError(RyuBftError):
    """The request took effect, but some switches have not confirmed it. They get it on return."""

    def __init__(self, switches: tuple[str, ...], answer: bytes, subject: str = "it") -> None:
        super().__init__(
            f"the replicas agreed on {subject}, but {', '.join(switches)} did not confirm in time; "
            "check the switch and its guard, which catch up by themselves"
        )
        self.switches = switches
        self.answer = answer


class Client:
    """Talks to a cluster, believing only what f + 1 replicas say. Threads take turns.

    `directory` is a client's bundle, or a deployment's or an emulation's directory, in which
    `identity` picks the bundle. It defaults to $RYU_BFT_DIR, then to the only running emulation.
    """

    def __init__(
        self,
        directory: str | os.PathLike[str] | None = None,
        *,
        identity: str = "admin",
        timeout: float = 30.0,
    ) -> None:
        path = find_bundle(Path(directory) if directory else None, identity)
        self._connection = Connection(Bundle(path, "client", "admin"), timeout)
        self._lock = threading.Lock()
        self._blueprint: Blueprint | None = None

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    # Any application

    def call(self, payload: bytes) -> bytes:
        """Run `Application.on_command`, once. Returns when the switches have confirmed."""
        _check_size(payload)
        with self._lock:
            return _call(self._connection, payload)

    def query(self, payload: bytes) -> list[bytes]:
        """The rows of `Application.on_query` that f + 1 replicas return, each once."""
        _check_size(payload)
        rows = self._rows(payload)
        if long_answers.TOO_LONG in rows:
            raise RyuBftError(
                f"the answer has more than {long_answers.ANSWER_BYTES // limits.MIB} MiB; "
                "have the application take a narrower query, or answer in parts"
            )
        return rows

    def status(self) -> Status:
        with self._lock:
            survey = self._connection.survey()
            self._blueprint = read_blueprint(self._connection, self._blueprint)
            return read_status(self._connection, survey, self._blueprint)

    def history(
        self,
        *,
        switch: str | None = None,
        flow: str | None = None,
        member: str | None = None,
        rule: str | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
        limit: int | None = None,
        kinds: Collection[ChangeKind] = (),
    ) -> HistoryListing:
        """Who changed what. With `limit`, only the newest that match."""
        wanted = HistoryFilter(switch, flow, member, rule, since, until, limit, kinds)
        with self._lock:
            return read_history(self._connection, wanted)

    # Routing

    def reserve(
        self,
        src: str,
        dst: str,
        bandwidth: int | str,
        *,
        protocol: Literal["tcp", "udp"] | None = None,
        port: int | None = None,
        idempotency_key: str | None = None,
    ) -> Flow:
        """Raises `RefusedError`, with the reason, if no path has room.

        Repeated with the same `idempotency_key`, it returns the flow that it booked at first.
        """
        wanted = Reserve(src, dst, parse_bandwidth(bandwidth), protocol, port)
        with self._lock:
            return reserve(self._connection, wanted, idempotency_key)

    def release(self, flow_id: str) -> Flow:
        with self._lock:
            return release(self._connection, flow_id)

    def flows(self) -> list[Flow]:
        return flows_in(all_rows(self._rows, FLOWS_QUERY, self._connection))

    def hosts(self) -> list[KnownHost]:
        rows = all_rows(self._rows, HOSTS_QUERY, self._connection)
        levels.SECOND_ROUTER.require(self._connection.requester.level)
        return hosts_in(rows)

    def pin(self, host: str, pinned: bool = True) -> KnownHost:
        """To the port that it is on now. Only an administrator may."""
        return _public_host(self._administer(Pin(host, pinned)))

    def quotas(self) -> list[Quota]:
        quotas = {quota.client: quota for quota in map(decode_quota, self.query(QUOTAS_QUERY))}
        levels.SECOND_ROUTER.require(self._connection.requester.level)
        return [quotas[client] for client in sorted(quotas)]

    def set_quota(
        self, client: str, *, bandwidth: int | str | None = None, flows: int | None = None
    ) -> Quota:
        """Replaces both limits; None is no limit. Only an administrator may."""
        bps = (
            0
            if bandwidth in (0, "0")
            else None
            if bandwidth is None
            else parse_bandwidth(bandwidth)
        )
        return decode_quota(self._administer(SetQuota(client, bps, flows)))

    def _rows(self, payload: bytes) -> list[bytes]:
        with self._lock:
            return self._connection.rows(payload)

    def _administer(self, command: Pin | SetQuota) -> bytes:
        try:
            return self.call(_encoded(command))
        except RefusedError as refusal:
            if str(refusal) == UNKNOWN_COMMAND:
                raise RefusedError(_NEEDS_SECOND_ROUTER) from None
            raise


def reserve(connection: Connection, wanted: Reserve, key: str | None) -> Flow:
    if wanted.port is not None and wanted.protocol is None:
        raise InputError("a port needs a protocol: tcp or udp")
    payload = _encoded(wanted)
    if key is not None:
        if not (isinstance(key, str) and re.fullmatch(KEY_PATTERN, key)):
            raise InputError("an idempotency key has 1 to 128 ASCII characters, and no spaces")
        connection.require(levels.IDEMPOTENCY_KEYS)
        payload = encode(ReserveOnce(key, wanted))
    return _route(connection, payload)


def release(connection: Connection, flow_id: str) -> Flow:
    return _route(connection, _encoded(Release(flow_id)))


def _route(connection: Connection, payload: bytes) -> Flow:
    try:
        return _public(decode_flow(_call(connection, payload)))
    except UnconfirmedError as error:
        subject = f"the flow {decode_flow(error.answer).id}"
        raise UnconfirmedError(error.switches, error.answer, subject) from None


def _call(connection: Connection, payload: bytes) -> bytes:
    answer = connection.request(Command(payload))
    if answer.unconfirmed:
        raise UnconfirmedError(answer.unconfirmed, answer.payload)
    return answer.payload


def all_rows(
    ask: Callable[[bytes], list[bytes]], query: bytes, connection: Connection
) -> list[bytes]:
    """Of a query of the router's, in as many parts as it takes."""
    rows, parts = [], [(0, 1)]
    while parts:
        part, count = parts.pop()
        some = ask(long_answers.part_query(query, part, count) if count > 1 else query)
        if long_answers.TOO_LONG not in some:
            rows += some
        elif not levels.SECOND_ROUTER.at(connection.requester.level):
            raise RefusedError(f"there are too many to list at once: {_NEEDS_SECOND_ROUTER}")
        else:
            parts += [(part + count * n, 4 * count) for n in range(4)]
    return rows


def _encoded(command: Reserve | Release | Pin | SetQuota) -> bytes:
    try:
        payload = encode(command)
        msgspec.msgpack.decode(payload, type=type(command))
    except (msgspec.ValidationError, UnicodeEncodeError, OverflowError) as error:
        fields = command.__struct_fields__
        problem, _, index = str(error).partition(" - at `$[")
        field = fields[int(index[0]) - 1] if index else "an argument"
        raise InputError(f"{field} is not valid: {problem}") from None
    return payload


def _public_host(raw: bytes) -> KnownHost:
    row = _decode_host(raw)
    host, facts = row.host, (row.is_up, row.is_pinned, row.conflict)
    addresses = [str(ipaddress.ip_address(address)) for address in host.addresses]
    place = host.vlan or None, host.switch, host.port
    return KnownHost(host.name, host.mac.hex(":"), *place, addresses, *facts)


def hosts_in(rows: list[bytes]) -> list[KnownHost]:
    hosts = {(host.mac, host.vlan): host for host in map(_public_host, rows)}
    return sorted(hosts.values(), key=lambda h: (h.switch, h.port, h.mac, h.vlan or 0))


def flows_in(rows: list[bytes]) -> list[Flow]:
    # A flow that is being rerouted can have a witness for each of its paths.
    flows = {flow.id: _public(flow) for flow in map(decode_flow, rows)}
    return [flows[flow_id] for flow_id in sorted(flows)]


def _public(flow: records.FlowRecord) -> Flow:
    return Flow(
        id=flow.id,
        status="accepted" if flow.hops else "stranded",
        src=flow.src,
        dst=flow.dst,
        path=flow.path,
        bandwidth_bps=flow.bandwidth_bps,
        kind="reserved" if flow.reserved else "learned",
        owner=flow.owner,
        protocol=flow.protocol,
        port=flow.port,
        out_ports=[hop.out_port for hop in flow.hops],
        reason=flow.reason,
    )


def _check_size(payload: bytes) -> None:
    if not isinstance(payload, bytes) or len(payload) > limits.COMMAND_BYTES:
        raise InputError(f"a payload must be bytes, and at most {limits.COMMAND_BYTES} of them")
