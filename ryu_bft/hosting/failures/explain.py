"""A hosted app's troubles, in words."""

from ryu_bft.common.messages.hosting import AppRun, Cause, Difference, Origin, Suspect
from ryu_bft.common.openflow.describe import describe_message

TROUBLES = {
    "hung": "it hung on an input",
    "crashed": "it crashed",
    "differs": "it wrote otherwise than on too many other replicas, so it is not deterministic, or "
    "not the same everywhere; try `ryu-bft check-app`",
    "forgotten": "the journal no longer reaches back far enough for it to replay",
    "changed": "its files have changed since this run began",
    "stalled": "too few other replicas run it",
}
_CAUSES = {
    "first": "its first start",
    "asked": "started afresh by an administrator",
    "hung": "started afresh, as it hung on {culprit}",
    "crashed": "started afresh, as it crashed on {culprit}",
    "differs": "started afresh, as it is not deterministic; try `ryu-bft check-app`",
    "forgotten": "started afresh, as the journal was too long for restarted replicas to replay",
    "changed": "started afresh, as its files had changed",
    "stalled": "started afresh, as too few replicas were running it",
}
_RESTORE_CAUSES = {
    "asked": "an administrator had its files loaded anew",
    "hung": "it hung",
    "crashed": "it crashed",
    "differs": "its copies differed",
    "forgotten": "the journal was too long for a restarted replica to replay",
    "changed": "its files had changed; `ryu-bft restart-app` starts it afresh",
    "stalled": "too few replicas were running it",
}


def describe_restore(cause: Cause) -> str:
    return f"restored with its memory, as {_RESTORE_CAUSES.get(cause, cause)}"


def describe_run(run: AppRun) -> str:
    return _CAUSES[run.cause].format(
        culprit=f"an input of {run.culprit}" if run.culprit else "its own"
    )


def describe_origin(sender: str, origin: Origin) -> str:
    """Such as "s1", "s1:3" for a port, or "02:00:00:00:00:01@s1:3" for a host."""
    port = f"{sender}:{origin.port}" if origin.port else sender
    return f"{origin.source.hex(':')}@{port}" if origin.source else port


def describe_skip(sender: str, suspect: Suspect) -> str:
    return f"input {suspect.index}, from {describe_origin(sender, suspect.origin)}"


def describe_difference(difference: Difference) -> str:
    if not difference.message:
        return f"of input {difference.index} has no further message"
    text = describe_message(difference.message)
    return f"of input {difference.index} is, to {difference.switch}: {text}"
