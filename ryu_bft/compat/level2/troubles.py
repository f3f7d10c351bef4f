"""Until `levels.APP_RECOVERY`, any f + 1 troubles start the app afresh, and bar a whole sender."""

from collections import Counter
from collections.abc import Sequence

from ryu_bft.common.messages.hosting import AppRun, Pulse
from ryu_bft.hosting import ledger
from ryu_bft.hosting.entries import MICROSECONDS
from ryu_bft.hosting.failures.recovery import cause_of, has_paused
from ryu_bft.hosting.ledger import Head
from ryu_bft.hosting.spec import Spec
from ryu_bft.state.transaction import Transaction

# It doubles with every repeat, up to the second figure. Repeats are forgotten after the third.
_BAR_SECONDS, _LONGEST_BAR, _STRIKES_LAPSE = 4, 600, 3600


def judge(
    tx: Transaction, head: Head, spec: Spec, troubled: Sequence[Pulse], f: int
) -> AppRun | None:
    blamed = Counter(each.culprit for each in troubled if each.culprit)
    if culprit := min((name for name, count in blamed.items() if count > f), default=""):
        _bar(tx, head, culprit)
        return AppRun(cause=cause_of(troubled), culprit=culprit)
    # The others may be about to fail on the same input, and name its sender.
    if blamed and len(troubled) <= 2 * f and head.waits(int(spec.hang_seconds * MICROSECONDS)):
        return None
    return AppRun(cause=cause_of(troubled)) if has_paused(head, head.run.time) else None


def _bar(tx: Transaction, head: Head, name: str) -> None:
    sender = ledger.sender(tx, name)
    if head.now > sender.barred_until + _STRIKES_LAPSE * MICROSECONDS:
        sender.strikes = 0
    seconds = min(_BAR_SECONDS * 2**sender.strikes, _LONGEST_BAR)
    sender.barred_until = head.now + seconds * MICROSECONDS
    sender.strikes = min(sender.strikes + 1, 16)
    ledger.keep_sender(tx, name, sender)
