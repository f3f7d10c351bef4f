"""An experiment that has been checked, with all that its description left open."""

import logging
import os
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import msgspec

from ryu_bft.common.errors import InputError
from ryu_bft.common.messages.service import Assignment
from ryu_bft.common.topology.conditions import Conditions
from ryu_bft.common.topology.load import load_for_emulation
from ryu_bft.common.topology.model import Host, Topology
from ryu_bft.common.topology.placement import place_replicas
from ryu_bft.common.topology.reporting import located, some_of, suggestion
from ryu_bft.common.units import parse_bandwidth
from ryu_bft.consensus.quorums import Quorums
from ryu_bft.consensus.settings import Settings
from ryu_bft.deployment.bundle import anchor_factory, forget_file
from ryu_bft.deployment.config import ApplicationConfig, AssignmentConfig
from ryu_bft.deployment.create import check_application, replica_names
from ryu_bft.hosting.spec import FACTORY
from ryu_bft.hosting.starting.choose import choose
from ryu_bft.lab.emulation.replicas import PROCESS_FAULTS, check_fault
from ryu_bft.lab.experiments.description import Experiment, FirstPackets, Reservations, TimedFault
from ryu_bft.lab.plug_ins.loading import load_protocol
from ryu_bft.lab.plug_ins.policy_loading import load_policy

MOST_CLIENTS, MOST_REQUESTS = 500, 1_000_000
RESTARTS = ("restart", "wipe")
# Of a link or a switch.
STATES = ("down", "up")
# What can follow each fault that stops a process.
_REVIVALS = {"kill": RESTARTS, "freeze": ("thaw",)}

Loader = Callable[[str], tuple[Topology, Conditions]]


@dataclass(frozen=True)
class Trial:
    experiment: Experiment
    topology: Topology
    conditions: Conditions
    # The processors' load is measured between each of these times and the next.
    edges: Sequence[float]
    # On real switches it takes this many times as long as its clocks say.
    dilation: float = 1.0
    # What the policy is told of loads and capacities.
    declared: AssignmentConfig = field(default_factory=AssignmentConfig)

    @cached_property
    def settings(self) -> Settings:
        given = self.experiment
        return Settings(given.protocol, given.max_byzantine, given.max_crashed, given.paper)

    @property
    def is_hosting(self) -> bool:
        return ":" not in self.experiment.application

    @cached_property
    def application(self) -> ApplicationConfig:
        given = self.experiment
        if not self.is_hosting:
            return ApplicationConfig(anchor_factory(given.application), dict(given.options))
        options = {**given.options, "max_byzantine": given.max_byzantine}
        spec = choose([given.application], (), options)
        return ApplicationConfig(FACTORY, msgspec.to_builtins(spec))

    @cached_property
    def switches(self) -> list[str]:
        return [each.name for each in self.topology.switches]

    @cached_property
    def replicas(self) -> list[str]:
        return replica_names(self.experiment.replicas)

    @cached_property
    def placement(self) -> dict[str, str]:
        switches = self.experiment.placement or place_replicas(self.topology, len(self.replicas))
        return dict(zip(self.replicas, switches, strict=True))

    @cached_property
    def hosts(self) -> dict[str, Host]:
        return {host.name: host for host in self.topology.hosts}

    @cached_property
    def clients(self) -> dict[str, str]:
        """The name of each host's client, for the hosts that need one."""
        asking: set[str] = set()
        for stream in self.experiment.workload:
            if isinstance(stream, Reservations):
                sources = dict(stream.pairs) if stream.pairs else self.hosts
                asking.update(sources if stream.client is None else [stream.client])
        taken = {name.lower() for name in self.switches}
        numbers = range(1, len(asking) + len(taken) + 1)
        names = (name for number in numbers if (name := f"client{number}") not in taken)
        return {host: next(names) for host in self.hosts if host in asking}

    @property
    def client_switches(self) -> dict[str, str]:
        return {client: self.hosts[host].switch for host, client in self.clients.items()}

    @property
    def assignment(self) -> Assignment | None:
        """None if a policy chooses the groups."""
        if isinstance(groups := self.experiment.groups, str):
            return None
        return Assignment(1, tuple((self.clients.get(n, n), tuple(g)) for n, g in groups.items()))

    @property
    def faults(self) -> list[tuple[int, TimedFault]]:
        """In the order of time, each with its place in the description."""
        return sorted(enumerate(self.experiment.faults), key=lambda each: each[1].at)


def read_topology(spec: str) -> tuple[Topology, Conditions]:
    return load_for_emulation(spec, logging.getLogger(__name__).warning)


def prepare(experiment: Experiment, load: Loader = read_topology) -> Trial:
    """Raises `InputError` for all that can be found wrong without running it."""
    experiment = _typed(experiment)
    topology, conditions = experiment.topology, Conditions()
    if isinstance(topology, str):
        topology, conditions = load(topology)
    trial = Trial(experiment, topology, conditions, (0.0, experiment.seconds))
    Quorums(experiment.replicas, experiment.max_byzantine, experiment.max_crashed)
    with located("protocol"):
        load_protocol(experiment.protocol)
    with located("application"):
        _check_application(trial)
    for number, stream in enumerate(experiment.workload):
        with located(f"workload[{number}]"):
            _check_stream(trial, stream)
    _check_replicas(trial)
    with located("groups"):
        _check_groups(trial)
    _check_faults(trial)
    return trial


def _typed(experiment: Experiment) -> Experiment:
    """A constructor checks no types, and a conversion does."""

    def plain(value: object) -> object:
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if hasattr(value, "tolist"):  # numpy's numbers and arrays
            return value.tolist()
        raise InputError(f"{value!r:.80} cannot be part of it; use numbers, text, lists and dicts")

    if not isinstance(experiment, Experiment):
        raise InputError(f"{experiment!r:.80} is not an Experiment")
    try:
        return msgspec.json.decode(msgspec.json.encode(experiment, enc_hook=plain), type=Experiment)
    except (msgspec.MsgspecError, UnicodeError, TypeError) as error:
        problem, _, path = str(error).partition(" - at `$.")
        problem = problem.replace("`array`", "a list").replace("`null`", "None, NaN or infinity")
        place = f"{path.rstrip('`')}: " if path else ""
        remedy = 'use "real" or "simulated"' if place == "source: " else "see docs/experiments.md"
        raise InputError(f"{place}{problem}; {remedy}") from None


def _require(name: str, known: Collection[str], kind: str) -> None:
    if name not in known:
        remedy = suggestion(name, known) or f"choose from {some_of(list(known))}"
        raise InputError(f"there is no {kind} {name!r}; {remedy}")


def _check_application(trial: Trial) -> None:
    given = trial.experiment
    if trial.is_hosting and given.source != "real":
        raise InputError(
            f'the simulator hosts no Ryu app; use source="real", or if {given.application!r} '
            "has a ryu_bft.Application, add its class, as in FILE.py:Class"
        )
    if trial.is_hosting and any(isinstance(each, Reservations) for each in given.workload):
        raise InputError("a Ryu app takes no Reservations; use only FirstPackets")
    # A notebook outlives edits to the application.
    forget_file(given.application.rpartition(":")[0])
    check_application(trial.application.factory, trial.application.options, trial.topology)


def _check_stream(trial: Trial, stream: Reservations | FirstPackets) -> None:
    if len(trial.topology.machines()) < 2:
        raise InputError("it needs two hosts; add some to the topology")
    for src, dst in stream.pairs or ():
        _require(src, trial.hosts, "host")
        _require(dst, trial.hosts, "host")
        if src == dst:
            raise InputError(f"a pair leads from {src} to itself; name two hosts")
    if (stream.per_second or 0) * trial.experiment.seconds > MOST_REQUESTS:
        raise InputError(f"that is over {MOST_REQUESTS:,} requests; lower per_second or seconds")
    if isinstance(stream, Reservations):
        parse_bandwidth(stream.bandwidth)
        if stream.client is not None:
            _require(stream.client, trial.hosts, "host")
        if (stream.per_second is None) == (stream.outstanding is None):
            raise InputError("give either per_second or outstanding")
        if len(trial.clients) > MOST_CLIENTS:
            raise InputError(
                f"at most {MOST_CLIENTS} hosts can reserve; give `pairs`, or one `client`"
            )


def _check_replicas(trial: Trial) -> None:
    with located("speeds"):
        for name in trial.experiment.speeds:
            _require(name, trial.replicas, "replica")
    with located("placement"):
        if (switches := trial.experiment.placement) is None:
            return
        if len(switches) != len(trial.replicas):
            raise InputError(f"name a switch for each of the {len(trial.replicas)} replicas")
        for name in switches:
            _require(name, trial.switches, "switch")


def _check_groups(trial: Trial) -> None:
    if isinstance(groups := trial.experiment.groups, str):
        load_policy(groups)
        return
    requesters = [*trial.clients, *trial.switches]
    witness = trial.experiment.max_byzantine + 1
    for requester, group in groups.items():
        _require(requester, requesters, "switch or reserving host")
        for name in group:
            _require(name, trial.replicas, "replica")
        if len(set(group)) < witness:
            raise InputError(f"that of {requester} needs at least {witness} replicas (f + 1)")


def _check_faults(trial: Trial) -> None:
    stopped: dict[str, str] = {}
    for number, fault in trial.faults:
        with located(f"faults[{number}]"):
            if fault.at > trial.experiment.seconds:
                raise InputError(f"{fault.at:g} s is after the end; lower it, or raise `seconds`")
            if not isinstance(fault.target, str):
                _check_link(trial.topology, *fault.target, fault.kind)
                continue
            name, kind = fault.target, fault.kind
            _require(name, [*trial.replicas, *trial.switches], "replica or switch")
            if name in trial.replicas:
                check_fault(name, kind, trial.replicas, ())
            elif trial.experiment.source != "real":
                raise InputError('the simulator fails no switch or guard; use source="real"')
            elif kind in STATES:
                continue
            else:
                _require(kind, (*STATES, *PROCESS_FAULTS), "fault of a switch or its guard")
            if (how := stopped.pop(name, None)) and kind not in _REVIVALS[how]:
                raise InputError(f"{name} is stopped by then; first give it {_REVIVALS[how][0]!r}")
            if kind == "thaw" and not how:
                raise InputError(f"{name} is not frozen by then; first give it 'freeze'")
            if kind in _REVIVALS:
                stopped[name] = kind


def _check_link(topology: Topology, a: str, b: str, state: str) -> None:
    ends = [(link.a, link.b) for link in topology.links]
    ends += [(host.name, host.switch) for host in topology.hosts]
    ends += [(far, near) for near, far in ends]
    _require(a, dict(ends), "switch or host")
    _require(b, dict.fromkeys(far for near, far in ends if near == a), f"link from {a} to")
    if state not in STATES:
        raise InputError(f"a link goes 'down' or 'up', not {state!r}")
