"""A verdict with something for the guard to log and count. It is sent from level 2."""

from typing import Literal

from ryu_bft.common.messages.service import Verdict

Topic = Literal["host_limit", "address_limit", "conflict", "flow_refused"]


class Notice(Verdict, frozen=True):
    topic: Topic = "conflict"
    text: str = ""
