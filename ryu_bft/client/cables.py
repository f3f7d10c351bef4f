"""Asks the replicas what the guards' probes have found."""

from ryu_bft.client.connection import Connection
from ryu_bft.client.network import read_blueprint
from ryu_bft.client.survey import CableStatus
from ryu_bft.common import levels
from ryu_bft.common.topology.differences import describe
from ryu_bft.common.topology.surroundings import surroundings
from ryu_bft.state.blueprint import Blueprint
from ryu_bft.state.cables import QUERY, decode_row


def read_cables(connection: Connection, blueprint: Blueprint | None = None) -> list[CableStatus]:
    """Like a survey, it makes do with a witness. Level 1 has no probes."""
    if not levels.CABLE_PROBES.at(connection.requester.level):
        return []
    near = surroundings((blueprint or read_blueprint(connection)).topology)
    order = {name: number for number, name in enumerate(near)}
    rows = connection.rows(QUERY, connection.requester.committee.quorums.witness)
    found = [
        CableStatus(
            switch,
            c.port,
            c.state,
            c.peer,
            c.peer_port,
            c.both_ways,
            describe(near[switch], switch, c),
        )
        for switch, c in map(decode_row, rows)
        if switch in near
    ]
    return sorted(found, key=lambda cable: (order[cable.switch], cable.port))
