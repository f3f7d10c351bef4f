"""Comparing one replica's child with the others', before anything is signed.

An app that is not deterministic makes correct replicas differ, so what a child wrote is never
evidence. A replica signs only what a quorum has vouched for. Two quorums share a correct replica,
and that vouches for each entry once at most. So correct replicas never sign different things, and
whoever signs something else is lying.
"""

import math
from collections import defaultdict, deque
from collections.abc import Collection, Container, Mapping
from dataclasses import dataclass
from hashlib import sha256
from itertools import islice, zip_longest
from zlib import crc32

from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.hosting import Difference, OutputHash, Vouch
from ryu_bft.consensus.quorums import Quorums
from ryu_bft.hosting.entries import AppOutput, Written

# Hashes that are kept for a child that is not as far: ours for a peer's, and a peer's for ours.
_OUTPUT_HASHES_KEPT = 2 * limits.ENTRIES_FOR_STRAGGLERS
_OUTPUTS_KEPT = 32
# Those who have restarted cannot vouch for an entry. It is given up once all peers are past it; or
# after this long, once a quorum is.
_GIVE_UP_SECONDS = 10.0
# After so many restarts that cost outputs, each within this time, a peer counts as behind.
_RESTARTS, _RESTARTS_LAPSE = 2, 120.0


@dataclass(slots=True)
class _Pending:
    output: AppOutput
    since: float


@dataclass(slots=True)
class _Restarts:
    """Those of one peer that have cost outputs. A liar could claim one for every entry."""

    count: int = 0
    noted_at: float = -math.inf

    def excuse(self, output: _Pending) -> bool:
        return self.count < _RESTARTS or not self._is_repeat(output)

    def note(self, output: _Pending, now: float) -> None:
        if output.since > self.noted_at + _GIVE_UP_SECONDS:
            self.count, self.noted_at = self.count + 1 if self._is_repeat(output) else 1, now

    def _is_repeat(self, output: _Pending) -> bool:
        return _GIVE_UP_SECONDS < output.since - self.noted_at < _RESTARTS_LAPSE


class Vouching:
    def __init__(self, floor: int) -> None:
        """`floor` is the last entry that this replica may have vouched for before a restart."""
        self.floor = floor
        # The peers whose children wrote something else in this run.
        self.dissenters: dict[str, None] = {}
        self.difference: Difference | None = None
        self._chain = b""
        self._position = 0
        # While a copy is rebuilt, its chain so far. It is then still short of `_position`.
        self._retraced: bytes | None = None
        self._rewritten: dict[str, tuple[int, Written]] = {}
        self._edited_up_to = 0
        self._output_hashes: dict[int, OutputHash] = {}
        self._unsent: list[OutputHash] = []
        self._pending: deque[_Pending] = deque()
        self._recent: deque[AppOutput] = deque(maxlen=_OUTPUTS_KEPT)
        self._heard: defaultdict[str, deque[tuple[int, OutputHash]]] = defaultdict(
            lambda: deque(maxlen=_OUTPUT_HASHES_KEPT)
        )
        # For each peer, the entries for which it vouches as our child does.
        self._matched: dict[str, range] = {}
        # And how far its child has got alike, even if it has only replayed that.
        self._reached: dict[str, int] = {}
        self._restarts: defaultdict[str, _Restarts] = defaultdict(_Restarts)
        self._lacks_quorum = True
        self._keys: Mapping[str, bytes] = {}

    @property
    def settled(self) -> int:
        return self._pending[0].output.index - 1 if self._pending else self._position

    @property
    def waiting_since(self) -> float | None:
        """For a quorum to get as far. Waiting for its vouches is no stall, as that has an end."""
        return self._pending[0].since if self._pending and self._lacks_quorum else None

    @property
    def pending(self) -> list[AppOutput]:
        return [each.output for each in self._pending]

    @property
    def unsent_since(self) -> float | None:
        """When the copy gave the oldest output that `vouches` has yet to tell of."""
        return self._pending[-len(self._unsent)].since if self._unsent else None

    @property
    def has_news(self) -> bool:
        """Whether `decided` has anything to look at."""
        return len(self._pending) > len(self._unsent) or any(self._heard.values())

    @property
    def is_retracing(self) -> bool:
        return self._retraced is not None

    def is_replay(self, index: int) -> bool:
        return index <= max(self.floor, self._position)

    def begin(self, start: int) -> None:
        """A new run, or a new generation of it, begins with entry `start`."""
        self._start_chain(b"", start - 1)
        self._retraced = None

    def rewind(self, start: int) -> None:
        """A new child is about to be given the same run. What the last one wrote still stands."""
        self._retraced = b"" if self._position >= start else None
        self._rewritten = {}

    def note_skip(self, last: int) -> None:
        """Peers may have had the entries up to `last` unedited, and may differ on them."""
        self._edited_up_to = last
        self.dissenters.clear()

    def retrace(self, output: AppOutput) -> list[tuple[int, Written]]:
        """In place of `add`, until the new child is as far as the last one was.

        If it then has written something else, returns its latest for each switch, with the entry.
        """
        assert self._retraced is not None
        chain = self._retraced = _extended(self._retraced, output)
        self._rewritten |= {each.switch: (output.index, each) for each in output.written}
        if output.index == self._position:
            latest, self._retraced, self._rewritten = self._rewritten, None, {}
            if chain != self._chain:
                self._start_chain(chain, output.index)
                self._keep_hash(output)
                return list(latest.values())
        return []

    def _start_chain(self, chain: bytes, position: int) -> None:
        self.floor = max(self.floor, self._position)
        self._chain, self._position = chain, position
        for held in (self._output_hashes, self._unsent, self._pending, self._recent):
            held.clear()
        for said in (self._matched, self._reached, self._restarts, self.dissenters):
            said.clear()

    def add(self, output: AppOutput, now: float) -> bool:
        """Returns whether it will come out of `decided`. If not, it is only being replayed."""
        self._chain, self._position = _extended(self._chain, output), output.index
        self._keep_hash(output)
        self._output_hashes.pop(self.settled - _OUTPUT_HASHES_KEPT, None)
        if output.index <= self.floor:
            return False
        self._unsent.append(self._output_hashes[output.index])
        self._pending.append(_Pending(output, now))
        return True

    def _keep_hash(self, output: AppOutput) -> None:
        checksums = b"".join(_checksum(*each) for each in _messages(output))
        self._output_hashes[output.index] = OutputHash(output.index, self._chain, checksums)

    def vouches(self, repeat: bool = False) -> list[Vouch]:
        """For the peers. With `repeat`, the latest again, in case it was lost."""
        output_hashes, self._unsent = self._unsent, []
        if repeat and not output_hashes:
            output_hashes = self._latest()
        size = limits.OUTPUT_HASHES_PER_VOUCH
        return [
            Vouch(self.floor, tuple(output_hashes[at : at + size]))
            for at in range(0, len(output_hashes), size)
        ]

    def _latest(self) -> list[OutputHash]:
        """Below the floor it vouches for nothing, but tells the peers to wait no longer."""
        return [self._output_hashes[self._position]] if self._output_hashes else []

    def hear(self, peer: str, vouch: Vouch) -> None:
        self._heard[peer].extend((vouch.since, output_hash) for output_hash in vouch.output_hashes)

    def follow_keys(self, keys: Mapping[str, bytes]) -> None:
        """What a peer said under another key may have been a thief's word."""
        for peer, key in self._keys.items():
            if keys.get(peer) != key:
                for said in (self._heard, self._matched, self._reached, self.dissenters):
                    said.pop(peer, None)
                self._restarts.pop(peer, None)
        self._keys = keys

    def decided(
        self, peers: Collection[str], quorums: Quorums, now: float, gone: Container[str] = ()
    ) -> list[tuple[AppOutput, bool]]:
        """Of the outputs that it has vouched for itself: each, with whether a quorum does.

        `gone` are the peers that have given up their copies.
        """
        for peer in peers:
            self._compare(peer)
        decided = []
        while len(self._pending) > len(self._unsent):
            first, index = self._pending[0], self._pending[0].output.index
            silent = [peer for peer in peers if index not in self._matched.get(peer, ())]
            is_vouched = 1 + len(peers) - len(silent) >= quorums.quorum
            restarted = [peer for peer in silent if self._has_only_replayed(peer, first)]
            behind = [peer for peer in silent if peer not in restarted]
            self._lacks_quorum = 1 + len(peers) - len(behind) < quorums.quorum
            is_awaited = now - first.since < _GIVE_UP_SECONDS and any(p not in gone for p in behind)
            if not is_vouched and (self._lacks_quorum or is_awaited):
                break
            for peer in () if is_vouched else restarted:
                self._restarts[peer].note(first, now)
            self._pending.popleft()
            self._output_hashes.pop(index - _OUTPUT_HASHES_KEPT, None)
            self._recent.append(first.output)
            decided.append((first.output, is_vouched))
        return decided

    def _has_only_replayed(self, peer: str, pending: _Pending) -> bool:
        has_reached = self._reached.get(peer, 0) >= pending.output.index
        return has_reached and self._restarts[peer].excuse(pending)

    def _compare(self, peer: str) -> None:
        heard = self._heard[peer]
        while heard and heard[0][1].index <= self._position:
            since, theirs = heard.popleft()
            if (ours := self._output_hashes.get(theirs.index)) is None:
                continue
            if ours.chain == theirs.chain:
                if span := range(since + 1, theirs.index + 1):
                    self._matched[peer] = span
                self._reached[peer] = max(theirs.index, self._reached.get(peer, 0))
                self.dissenters.pop(peer, None)
            elif peer not in self.dissenters and theirs.index > self._edited_up_to:
                self.dissenters[peer] = None
                self.difference = self._exhibit(ours, theirs) or self.difference

    def _exhibit(self, ours: OutputHash, theirs: OutputHash) -> Difference | None:
        outputs = (*self._recent, *(each.output for each in self._pending))
        output = next((each for each in outputs if each.index == ours.index), None)
        if output is None:
            return None
        sums = [theirs.checksums[at : at + 4] for at in range(0, len(theirs.checksums), 4)]
        for message, checksum in zip_longest(_messages(output), sums):
            if message is None:
                return Difference(output.index, "", b"")
            if _checksum(*message) != checksum:
                return Difference(output.index, message[0], message[1][: limits.EXHIBIT_BYTES])
        return None


def _extended(chain: bytes, output: AppOutput) -> bytes:
    return sha256(chain + encode((output.index, output.written))).digest()


def _messages(output: AppOutput) -> list[tuple[str, bytes]]:
    every = ((each.switch, raw) for each in output.written for raw in each.messages)
    return list(islice(every, limits.CHECKSUMS_PER_OUTPUT_HASH))


def _checksum(switch: str, raw: bytes) -> bytes:
    return crc32(raw, crc32(switch.encode())).to_bytes(4, "big")
