"""Puts the app's world together, and feeds it the journal."""

import gc
import logging
import os
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import eventlet

from ryu_bft.common.messages.history import APP_RULES_PATH
from ryu_bft.common.messages.hosting import (
    INTERRUPT,
    VERSIONS_PATH,
    WHOLE_SENDER,
    HttpCall,
    Suspect,
)
from ryu_bft.hosting.child import determinism
from ryu_bft.hosting.child.ending import Ending
from ryu_bft.hosting.child.hub import AgreedClock, Hub
from ryu_bft.hosting.child.link_requests import LinkRequests
from ryu_bft.hosting.child.manager import UnfitError, manage, spoken_versions
from ryu_bft.hosting.child.outside.install import Outside
from ryu_bft.hosting.child.parser_loops import ParserLoops
from ryu_bft.hosting.child.snapshot.image import Copy, Part
from ryu_bft.hosting.child.snapshot.requests import SnapshotRequests, beginning
from ryu_bft.hosting.child.switches import Switches
from ryu_bft.hosting.child.web import Web
from ryu_bft.hosting.entries import (
    AppOutput,
    Connected,
    Disconnected,
    Entry,
    Received,
    Restore,
    Resumed,
    Screened,
    SkippedCall,
    Written,
    origin_of,
)
from ryu_bft.hosting.files.install import OwnFiles
from ryu_bft.hosting.history import WrittenRules
from ryu_bft.hosting.round_trips import HeardMessage, RoundTrips
from ryu_bft.hosting.spec import Spec

log = logging.getLogger("ryu-bft")


def run(
    spec: Spec,
    seed: str,
    take: Callable[[], Entry],
    give: Callable[[AppOutput], None],
    announce: Callable[[Suspect], None],
) -> None:
    """`announce` is told of each message before the app gets it."""
    entry = first = take()

    def on_idle() -> None:
        nonlocal entry
        if snapshots.is_restoring:
            snapshots.let_it_load()
            return
        if entry is first:
            # What was loaded stays, and need not be searched for garbage again and again.
            gc.freeze()
        written: tuple[Written, ...] = ()
        # What a new version writes as it is restored goes with the next entry.
        if not isinstance(entry.input, Restore):
            written = (*outside.gateway.written(entry.index), *switches.written(entry.index))
        files.finish(entry)
        memory = snapshots.if_wanted(entry)
        due = min(filter(None, (hub.due, trips.due, snapshots.deadline)), default=None)
        give(AppOutput(entry.index, written, web.responses(), due, memory))
        entry = take()
        files.begin(entry)
        clock.skew = entry.wall - entry.time
        loops.pass_time(entry.time)
        rules.on_timers(entry)
        hub.pass_time(entry.time)
        news = entry.input
        if isinstance(news, Connected | Disconnected):
            trips.end_session(entry.sender)
        give_released_probes()
        rules.on_input(entry, entry.sender, news)
        if entry.sender:
            announce(Suspect(entry.index))
        if outside.is_for_it(entry):
            outside.feed(entry, announce)
        elif isinstance(news, Screened):
            feed_one_by_one(news)
        elif isinstance(news, Received):
            loops.blame(entry.sender, WHOLE_SENDER)
            for raw in messages_in(news.data):
                switches[entry.sender].deliver(raw)
        elif isinstance(news, Connected):
            switches.connect(entry.sender, news)
        elif isinstance(news, Disconnected):
            switches.disconnect(entry.sender)
        elif isinstance(news, HttpCall) and news.target == VERSIONS_PATH:
            eventlet.spawn_n(tell_versions, entry)
        elif isinstance(news, HttpCall) and (news.method, news.target) == ("POST", APP_RULES_PATH):
            web.tell(entry.sender, entry.index, rules.answer(news.body))
        elif news == INTERRUPT:
            ending.interrupt(partial(web.tell, entry.sender, entry.index, b""))
        elif isinstance(news, HttpCall):
            web.call(entry.sender, entry.index, news)
        elif isinstance(news, SkippedCall):
            web.skip(entry.sender, entry.index)
        elif isinstance(news, Resumed):
            switches.touch_all()
            outside.resume(entry.index)

    def tell_versions(call: Entry) -> None:
        # A trial has no sender, and no gateway to finish loading with.
        if call.sender:
            outside.await_loading()
        web.tell(call.sender, call.index, bytes(sorted(spoken_versions(spec))))

    def messages_in(data: bytes) -> Iterator[bytes]:
        socket = switches[entry.sender]
        for raw in socket.messages_in(data):
            if loops.has_silenced_switch(entry.sender):
                log.warning("disconnecting %s, as the parser keeps looping on it", entry.sender)
                socket.close()
            else:
                yield raw

    def feed_one_by_one(news: Screened) -> None:
        skipped = 0
        for position, raw in enumerate(messages_in(news.data)):
            if trips.take_timestamp(entry.sender, raw):
                continue
            origin = origin_of(raw)
            if not news.admits(position, origin) or loops.has_silenced_host(entry.sender, origin):
                skipped += 1
                continue
            suspect = Suspect(entry.index, position, origin)
            if arrival := trips.on_message(entry.sender, raw, suspect, clock.now):
                give_message(arrival)
        give_released_probes()
        if skipped:
            text = "skipped %d from %s: the app has failed on that message, or on that host's"
            log.warning(text, skipped, entry.sender)

    def give_released_probes() -> None:
        for arrival in trips.released(clock.now):
            give_message(arrival)

    def give_message(arrival: HeardMessage) -> None:
        announce(arrival.suspect)
        loops.blame(arrival.switch, arrival.suspect.origin)
        rules.on_input(entry, arrival.switch, arrival.raw)
        switches[arrival.switch].deliver(arrival.raw)
        with trips.dealing_with(arrival, clock.now) as clock.shift:
            hub.settle()
        clock.shift = 0
        link_requests.release_if_crowded()

    def on_write(switch: str, raw: bytes) -> bytes:
        rules.on_write(switch, raw)
        return trips.on_write(switch, raw, entry.index, clock.now)

    def adapt(module: Callable[[str], Any]) -> None:
        outside.on_framework(module)
        link_requests.install(module)

    files, rules, ending = OwnFiles(first), WrittenRules(first), Ending()
    origin, image = beginning(first, seed)
    clock = AgreedClock(origin.time)
    clock.skew = origin.skew
    hub = Hub(clock, on_idle)
    hub.install()
    switches, web, loops = Switches(), Web(), ParserLoops()
    loops.install()
    trips, hub.on_write = RoundTrips(), on_write
    # Copies of earlier releases do not wait, and beside those no guard tells the time.
    link_requests = LinkRequests(lambda: trips.is_told_the_time)
    determinism.set_clocks(clock)
    determinism.hide_process_metrics()
    dice = determinism.set_dice(origin.seed)
    outside = Outside(hub, first.input, image["loading"] if image else None)
    outside.serve_wsgi_by(web.serve)
    web.await_loading = outside.await_loading
    parts: dict[str, Part] = {"switches": switches, "web": web, "loops": loops}
    parts["gateway"], parts["rules"] = outside.gateway, rules
    snapshots = SnapshotRequests(
        Copy(spec, origin, hub, clock, switches, files, dice, parts, outside), web, image
    )
    try:
        os.chdir(spec.directory)
    except OSError as error:
        raise UnfitError(
            f"cannot enter the app's directory {spec.directory}: {error.strerror}; "
            "copy it to the same path on every replica's machine"
        ) from None
    # Last, so that a file of the user's hides no library.
    sys.path.append(spec.directory)
    manage(spec, switches.arrivals.get, adapt, snapshots.on_started, ending)
