"""The application that a hosting deployment names. It adds what only level 2 does."""

from ryu_bft.compat.level2 import troubles
from ryu_bft.hosting.application import HostingApplication


class Journal(HostingApplication):
    _judge_before_recovery = staticmethod(troubles.judge)
