"""The demo without root: the real replica and guard cores, on simulated links and switches."""

from collections.abc import Sequence

from ryu_bft.client.proofs import describe
from ryu_bft.common.openflow import wire
from ryu_bft.common.openflow.rules import Match
from ryu_bft.common.openflow.table import rule_key
from ryu_bft.common.packets import tcp_frame
from ryu_bft.common.topology.model import Host
from ryu_bft.lab.demo.story import Pair
from ryu_bft.lab.faults.data_plane import ROGUE_PRIORITY, WRONG_PORT
from ryu_bft.lab.faults.kinds import FAULTS
from ryu_bft.lab.simulation import pipeline
from ryu_bft.lab.simulation.checks.audit import settle
from ryu_bft.lab.simulation.world import World


class SimulatedStage:
    def __init__(self, world: World) -> None:
        self._world = world
        self._beyond = world.topology.far_ends()
        settle(world)

    def reached(self, pairs: Sequence[Pair]) -> int:
        for src, dst in pairs:
            if not self._arrives(src, dst):
                self._world.guards[src.switch].packet(src.port, tcp_frame(src, dst, 80))
                settle(self._world)
        return sum(self._arrives(src, dst) and self._arrives(dst, src) for src, dst in pairs)

    def serving_replica(self, switch: str) -> str:
        return self._world.correct_replicas()[0].node.ctx.groups.of(switch)[0]

    def corrupt(self, replica: str, kind: str) -> None:
        self._world.replicas[replica].turn(FAULTS[kind])

    def refusals(self, replica: str) -> int:
        self._world.network.run(1.0)
        guards = self._world.guards.values()
        return sum(("refused_unsealed", replica) in guard.events for guard in guards)

    def charge(self, replica: str) -> str | None:
        pool = self._world.correct_replicas()[0].node.ctx.evidence_pool
        conviction = pool.convictions.get(replica)
        return describe(conviction.proof).summary if conviction else None

    def bad_rules(self) -> int:
        rogue = rule_key(ROGUE_PRIORITY, Match().encode())
        return sum(
            key == rogue or raw.endswith(wire.output_action(WRONG_PORT))
            for switch in self._world.guards
            for key, raw in self._rules(switch).items()
        )

    def _rules(self, switch: str) -> dict[bytes, bytes]:
        table = self._world.guards[switch].guard.table
        return table.entries if table else {}

    def _arrives(self, src: Host, dst: Host) -> bool:
        """Follow the rules from switch to switch."""
        frame, switch, port = tcp_frame(src, dst, 80), src.switch, src.port
        for _ in self._world.guards:
            rules = pipeline.rules_in(self._rules(switch).values())
            exit_ = switch, next(iter(pipeline.outputs(rules, port, frame)), 0)
            if exit_ not in self._beyond:
                return exit_ == (dst.switch, dst.port)
            switch, port = self._beyond[exit_]
        return False
