"""Keeps this replica's notes on the history's misdated entries across its restarts."""

import logging
from pathlib import Path

from ryu_bft.common.errors import InputError
from ryu_bft.deployment.state_files import read_misdated, write_misdated
from ryu_bft.state.machine import Machine

log = logging.getLogger(__name__)

# A member whose clock is wrong must not cost a sync for each of its requests.
_PAUSE_SECONDS = 5.0


class MisdatedFile:
    """Only f + 1 replicas need have a note, so a replica goes on without its own."""

    def __init__(self, state: Path, machine: Machine) -> None:
        self._state, self._machine = state, machine
        self._due = 0.0
        try:
            machine.history.recall(read_misdated(state))
        except InputError as error:
            log.warning("%s", error)

    def save_if_due(self, now: float) -> None:
        if self._machine.history.has_new_notes and now >= self._due:
            self._due = now + _PAUSE_SECONDS
            self.save()

    def save(self) -> None:
        history = self._machine.history
        if history.has_new_notes:
            try:
                write_misdated(self._state, history.misdated())
                history.has_new_notes = False
            except OSError as error:
                log.warning("cannot keep the history's times in %s: %s", self._state, error)
