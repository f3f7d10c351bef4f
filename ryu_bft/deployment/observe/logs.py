"""Logs on standard error, as text or as one JSON object a line."""

import json
import logging
import time
from collections.abc import Hashable
from datetime import datetime, timezone

from ryu_bft.deployment.bundle import Bundle


class _Json(logging.Formatter):
    def __init__(self, member: str) -> None:
        super().__init__()
        self._member = member

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, timezone.utc).isoformat(),
            "level": record.levelname.lower(),
            "member": self._member,
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry)


def configure_logging(bundle: Bundle) -> None:
    handler = logging.StreamHandler()
    if bundle.member.log_format == "json":
        handler.setFormatter(_Json(bundle.name))
    else:
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)-7s %(message)s"))
    logging.basicConfig(level=bundle.member.log_level.upper(), handlers=[handler], force=True)


class Throttle:
    """Keeps whoever causes a log line from filling the disk with it. Use a bounded set of keys."""

    def __init__(self, seconds: float = 5.0) -> None:
        self._seconds = seconds
        self._next: dict[Hashable, float] = {}

    def allows(self, key: Hashable) -> bool:
        now = time.monotonic()
        if now < self._next.get(key, 0.0):
            return False
        self._next[key] = now + self._seconds
        return True
