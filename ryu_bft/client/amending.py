"""An administrator's changes to the charter: is it wise, and has it taken effect?"""

import time
from collections.abc import Callable
from contextlib import suppress

from msgspec.structs import replace

from ryu_bft.client.connection import Connection
from ryu_bft.client.survey import Survey
from ryu_bft.common import levels
from ryu_bft.common.errors import InputError, RefusedError, RyuBftError
from ryu_bft.common.messages.charter import Charter, Configure, RemoveReplica
from ryu_bft.common.messages.service import Body
from ryu_bft.consensus.membership.committee import quorums_of
from ryu_bft.deployment.charter_files import write_charters
from ryu_bft.deployment.create import AUTHORITY

_PAUSE_SECONDS = 0.1


def steps_of(change: Configure, present: Charter) -> list[Configure]:
    """The first makes all of the change, but raises f by only one. Each other adds one more."""
    f, wanted = present.max_byzantine, change.max_byzantine
    if wanted is None or wanted <= f:
        return [replace(change, basis=present.number)]
    rest = (Configure(present.number + i, max_byzantine=f + i + 1) for i in range(1, wanted - f))
    return [replace(change, basis=present.number, max_byzantine=f + 1), *rest]


class Amender:
    """For one change, to the cluster as it is when this is made."""

    def __init__(self, admin: Connection) -> None:
        admin.require(levels.CHARTERS)
        self._admin = admin
        self._charter_history = admin.requester.charter_history
        self.survey = self._await(
            self._is_at_rest, "another change to the cluster is under way, so nothing was done"
        )
        self.charter = self._charter_history.latest

    def remove(self, name: str) -> None:
        """If it is removed already, that is as good."""
        charter = self.charter
        if name not in charter.everyone:
            return
        if name in charter.names:
            kept = tuple(each for each in charter.replicas if each.name != name)
            self._check(replace(charter, replicas=kept), f"without {name}")
        self.propose(RemoveReplica(charter.number, name))

    def configure(self, change: Configure) -> None:
        fields = ("protocol", "max_byzantine", "max_crashed")
        given = {name: value for name in fields if (value := getattr(change, name)) is not None}
        wanted, steps = replace(self.charter, **given), steps_of(change, self.charter)
        if wanted == self.charter:
            self._admin.request(steps[0])
            return
        self._check(wanted, "then")
        for f in (step.max_byzantine for step in steps[:-1]):
            self._check(replace(wanted, max_byzantine=f), f"f rises one at a time, and at f = {f}")
        for step in steps:
            self.propose(step)
            self.charter = self._charter_history.latest

    def propose(self, body: Body) -> None:
        """Returns once the next charter's replicas have taken over."""
        self._admin.request(body)
        number = max(self.charter.number + 1, self._charter_history.number)
        self._await(
            lambda survey: min(survey.settled, self._charter_history.number) >= number,
            "the change is agreed and cannot be undone, but the new replicas have not taken over "
            "yet; keep every replica running, and watch `ryu-bft status`",
        )

    def await_promotion(self, name: str, seconds: float) -> None:
        def counts(survey: Survey) -> bool:
            return name in self._charter_history.latest.names and self._is_at_rest(survey)

        self._await(counts, f"{name} has not caught up yet; see its log", seconds)

    def _check(self, wanted: Charter, when: str) -> None:
        """The replicas check the numbers too, but cannot agree on who is alive."""
        try:
            quorums = quorums_of(wanted)
        except InputError as error:
            raise RefusedError(str(error)) from None
        states = {name: self.survey.state_of(name) for name in wanted.names}
        faulty = ", ".join(f"{name} is {it}" for name, it in states.items() if it != "active")
        live = sum(state == "active" for state in states.values())
        if live < quorums.reports:
            raise RefusedError(
                f"{when} only {live} of {quorums.n} replicas would be live ({faulty}), and "
                f"{quorums.reports} are needed; first bring those back, or remove them"
            )
        if sum(state == "convicted" for state in states.values()) > quorums.f:
            raise RefusedError(
                f"more than f = {quorums.f} replicas are convicted ({faulty}); first remove them"
            )

    def _is_at_rest(self, survey: Survey) -> bool:
        return not survey.is_changing and survey.settled == self._charter_history.number

    def _await(
        self, is_done: Callable[[Survey], bool], problem: str, seconds: float | None = None
    ) -> Survey:
        deadline = time.monotonic() + (seconds or self._admin.timeout)
        while not is_done(survey := self._admin.survey()):
            if time.monotonic() > deadline:
                silent = ", ".join(sorted(survey.suspected))
                raise RyuBftError(f"{problem} (silent: {silent})" if silent else problem)
            self._admin.wait(lambda: False, _PAUSE_SECONDS)
        self._leave_a_copy()
        return survey

    def _leave_a_copy(self) -> None:
        """For the bundles beside the administrator's, should they miss every change."""
        beside = self._admin.bundle.directory.resolve().parent
        if self._charter_history.successions and (beside / AUTHORITY).is_dir():
            with suppress(OSError):
                write_charters(beside, self._charter_history.successions)
