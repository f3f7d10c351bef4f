"""A stateful firewall. A protected host hears only from hosts that it is talking to, or allows.

    ryu-bft emulate --topology ring:4 --application examples/firewall.py:Firewall

Then, from another terminal:

    python examples/firewall.py protect h1
    python examples/firewall.py allow h2 h1
    python examples/firewall.py revoke h2 h1
    python examples/firewall.py unprotect h1
    python examples/firewall.py
"""

import sys

from ryu_bft import (
    Client,
    HostRecord,
    Match,
    Refusal,
    Router,
    Rule,
    RyuBftError,
    Transaction,
    View,
)

# Two partitions, so that no number of blocks can crowd out the policy.
POLICY, BLOCKS = "firewall", "firewall/blocks"
HOSTS_NAMED = {"protect": 1, "unprotect": 1, "allow": 2, "revoke": 2}
# Above the rules that send packets to the replicas, and below the router's flows.
BLOCK_PRIORITY = 50
BLOCK_SECONDS = 10


class Firewall(Router):
    def permits(self, tx: Transaction, src: HostRecord, dst: HostRecord) -> bool:
        if (
            not tx.get(POLICY, f"protect {dst.name}")
            or tx.get(POLICY, f"allow {src.name} {dst.name}")
            or self.is_connected(tx, dst, src)
        ):
            unblock(tx, dst.switch, between(dst, src))
            return True
        # From now on the sender's own switch drops these packets, and the replicas are spared.
        block = Rule(BLOCK_PRIORITY, between(src, dst), idle_seconds=BLOCK_SECONDS)
        tx.install(src.switch, block)
        tx.put(BLOCKS, key_of(src.switch, block.match), f"blocked {src.name} {dst.name}".encode())
        return False

    def on_idle(self, tx: Transaction, switch: str, rule: Rule) -> None:
        if rule.priority == BLOCK_PRIORITY:
            unblock(tx, switch, rule.match)
        else:
            super().on_idle(tx, switch, rule)

    def on_command(self, tx: Transaction, payload: bytes) -> bytes:
        verb, *names = payload.decode(errors="replace").split() or [""]
        if verb not in HOSTS_NAMED:
            return super().on_command(tx, payload)
        if not tx.caller.is_admin:
            raise Refusal("only an administrator may change the firewall")
        if len(names) != HOSTS_NAMED[verb]:
            raise Refusal(f"{verb} takes {HOSTS_NAMED[verb]} host name(s)")
        hosts = [self.find_host(tx, name) for name in names]
        entry = " ".join(["protect" if len(hosts) == 1 else "allow", *(h.name for h in hosts)])
        if verb in ("protect", "allow"):
            tx.put(POLICY, entry, entry.encode())
        else:
            tx.delete(POLICY, entry)
        # Have every decision that may have changed made again.
        if verb in ("protect", "revoke"):
            self.disconnect(tx, hosts[-1])
        else:
            lift_blocks(tx)
        return b"ok"

    def on_query(self, view: View, payload: bytes) -> list[bytes]:
        if payload != b"firewall":
            return list(super().on_query(view, payload))
        return [row for partition in (POLICY, BLOCKS) for _, row in view.peek_all(partition)]


def between(src: HostRecord, dst: HostRecord) -> Match:
    return Match(eth_src=src.mac, eth_dst=dst.mac)


def key_of(switch: str, match: Match) -> str:
    assert match.eth_src and match.eth_dst
    return f"{switch} {match.eth_src.hex()} {match.eth_dst.hex()}"


def unblock(tx: Transaction, switch: str, match: Match) -> None:
    tx.uninstall(switch, BLOCK_PRIORITY, match)
    tx.delete(BLOCKS, key_of(switch, match))


def lift_blocks(tx: Transaction) -> None:
    for key, _ in tx.get_all(BLOCKS):
        switch, src, dst = key.split()
        unblock(tx, switch, Match(eth_src=bytes.fromhex(src), eth_dst=bytes.fromhex(dst)))


if __name__ == "__main__":
    try:
        with Client() as client:
            if sys.argv[1:]:
                client.call(" ".join(sys.argv[1:]).encode())
            for row in sorted(client.query(b"firewall")):
                print(row.decode())
    except RyuBftError as error:
        sys.exit(f"error: {error}")
