"""What a switch means by an error message."""

import struct
from dataclasses import dataclass

from ryu_bft.common.messages.codec import MalformedError

_EXPERIMENTER = 0xFFFF
_FIXED = struct.Struct("!8xHH")
_MEANINGS = {
    (1, 5): "it does not permit that (OFPBRC_EPERM)",
    (5, 1): "its flow table is full (OFPFMFC_TABLE_FULL)",
    (5, 4): "its flow table is read-only (OFPFMFC_EPERM)",
    (6, 3): "it has no room for another group (OFPGMFC_OUT_OF_GROUPS)",
    (12, 2): "it has no meters, or none of that number (OFPMMFC_INVALID_METER)",
    (12, 5): "it has no meters of that kind (OFPMMFC_BAD_FLAGS)",
    (12, 6): "it cannot meter at that rate (OFPMMFC_BAD_RATE)",
    (12, 7): "it cannot meter with that burst (OFPMMFC_BAD_BURST)",
    (12, 10): "it has no room for another meter (OFPMMFC_OUT_OF_METERS)",
}
_KINDS = {
    1: "it does not know the request",
    2: "it cannot do an action",
    3: "it cannot do an instruction",
    4: "it cannot match on a field",
    5: "it cannot change the rule",
    6: "it cannot change the group",
    12: "it cannot change the meter",
}


@dataclass(frozen=True)
class SwitchError:
    kind: int
    code: int
    # The type of the message that was refused, if the error quotes it.
    about: int | None

    @staticmethod
    def parse(raw: bytes) -> "SwitchError":
        if len(raw) < _FIXED.size:
            raise MalformedError("an error message without a type and code")
        kind, code = _FIXED.unpack_from(raw)
        quote = raw[_FIXED.size + (4 if kind == _EXPERIMENTER else 0) :]
        return SwitchError(kind, code, quote[1] if len(quote) > 1 else None)

    def __str__(self) -> str:
        numbers = f"OpenFlow error type {self.kind}, code {self.code}"
        words = f"{_KINDS[self.kind]} ({numbers})" if self.kind in _KINDS else numbers
        return _MEANINGS.get((self.kind, self.code), words)
