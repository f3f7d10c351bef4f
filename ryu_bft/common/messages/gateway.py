"""What a hosted app and its gateway say within a session.

A *channel* is one socket, pipe, program or lookup. The app numbers them, and closes each. Its
orders are the messages of a `Written`, and the reports are one stream of frames in `Traffic`.
"""

from hashlib import blake2b
from typing import Literal

from msgspec.structs import replace

from ryu_bft.common.messages.base import Message, Natural, encode
from ryu_bft.common.messages.codec import Decoder

# A numeric host and a port, or a socket's path and 0.
Endpoint = tuple[str, int]
Resolver = Literal["getaddrinfo", "gethostbyname_ex", "gethostbyaddr", "getnameinfo"]
# What a datagram takes of a window beyond its bytes.
DATAGRAM_OVERHEAD = 256
_NUMBERS = ("channel", "listener", "stdin", "stdout", "stderr")


class OnChannel(Message, frozen=True):
    channel: Natural


# Both ways


class Data(OnChannel, frozen=True):
    data: bytes


class EndOfData(OnChannel, frozen=True):
    pass


class Datagram(OnChannel, frozen=True):
    """Without a `peer`, it goes to the one that the socket is connected to."""

    peer: Endpoint | None
    data: bytes


class Credit(OnChannel, frozen=True):
    """So many bytes have been passed on, and as many more may be sent."""

    size: Natural


# The app's orders


class Bind(OnChannel, frozen=True):
    family: int
    is_datagram: bool
    address: Endpoint


class Connect(Bind, frozen=True):
    pass


class Listen(OnChannel, frozen=True):
    pass


class Accept(OnChannel, frozen=True):
    """The listener's next caller gets this channel."""

    listener: Natural


class TlsSettings(Message, frozen=True):
    """Those of an `ssl.SSLContext`, with the contents of the files that it has loaded."""

    check_hostname: bool
    verify_mode: int
    verify_flags: int
    options: int
    minimum_version: int
    maximum_version: int
    trusts_the_system: bool = False
    authorities: tuple[bytes, ...] = ()
    authority_directories: tuple[str, ...] = ()
    # The certificates and the key, and the key's password.
    identities: tuple[tuple[bytes, bytes], ...] = ()
    ciphers: str = ""
    protocols: tuple[str, ...] = ()


class StartTls(OnChannel, frozen=True):
    """Settings are large, so without any it uses those that were last put in this slot."""

    slot: Natural
    settings: TlsSettings | None
    is_server: bool
    hostname: str | None


class RunProgram(OnChannel, frozen=True):
    program: bytes
    arguments: tuple[bytes, ...]
    directory: bytes
    is_directory_optional: bool
    # Whether `variables` are laid over the gateway's own, or replace them. None removes one.
    inherits: bool
    variables: tuple[tuple[bytes, bytes | None], ...]
    # Channels. 0 is /dev/null, and the last two may be one.
    stdin: Natural
    stdout: Natural
    stderr: Natural


class SendSignal(OnChannel, frozen=True):
    number: Natural


class LookUp(OnChannel, frozen=True):
    function: Resolver
    # In JSON.
    arguments: bytes


class CloseChannel(OnChannel, frozen=True):
    pass


# The gateway's reports


class Cause(OnChannel, frozen=True):
    """The channel's next reports follow the orders that have this digest."""

    digest: bytes


class Opened(OnChannel, frozen=True):
    local: Endpoint
    peer: Endpoint | None


class Spawned(OnChannel, frozen=True):
    pid: int


class Exited(OnChannel, frozen=True):
    code: int


class Secured(OnChannel, frozen=True):
    version: str
    cipher: tuple[str, str, int]
    protocol: str | None
    certificate: bytes | None
    # What `getpeercert` gives, in JSON.
    description: bytes


class Found(OnChannel, frozen=True):
    # In JSON.
    result: bytes


class Failed(OnChannel, frozen=True):
    """`kind` says which exception it is. The `text` of a refusal has the remedy."""

    kind: Literal["os", "refused", "lookup", "host", "tls", "certificate"]
    code: int
    text: str


def digests_after(order: OnChannel, before: bytes) -> dict[int, bytes]:
    """For each channel that it bears on. They cover what was asked, and no channel's number."""
    if isinstance(order, Credit | CloseChannel):
        return {}
    numbers = {name: getattr(order, name) for name in _NUMBERS if hasattr(order, name)}
    blank: dict[str, object] = dict.fromkeys(numbers, 0)
    if isinstance(order, StartTls):
        blank |= {"slot": 0, "settings": None}
    asked = before + encode(replace(order, **blank))
    return {
        number: blake2b(name.encode() + asked, digest_size=12).digest()
        for name, number in numbers.items()
        if number and name != "listener"
    }


decode_order = Decoder(
    *(Data, EndOfData, Datagram, Credit, Bind, Connect, Listen, Accept, StartTls),
    *(RunProgram, SendSignal, LookUp, CloseChannel),
)
decode_report = Decoder(
    Data, EndOfData, Datagram, Credit, Cause, Opened, Spawned, Exited, Secured, Found, Failed
)
