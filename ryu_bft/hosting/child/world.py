"""Puts the app's world together, and feeds it the journal."""

import gc
import os
import sys
from collections.abc import Callable

import eventlet.wsgi

from ryu_bft.common.messages.hosting import HttpCall
from ryu_bft.hosting.child import nature
from ryu_bft.hosting.child.hub import Clock, Hub
from ryu_bft.hosting.child.manager import UnfitError, manage
from ryu_bft.hosting.child.switches import Switches
from ryu_bft.hosting.child.web import Web
from ryu_bft.hosting.entries import Connected, Disconnected, Entry, Output, Received
from ryu_bft.hosting.files.install import OwnFiles
from ryu_bft.hosting.spec import Spec


def run(spec: Spec, seed: str, take: Callable[[], Entry], give: Callable[[Output], None]) -> None:
    entry = first = take()

    def on_idle() -> None:
        nonlocal entry
        if entry is first:
            # What was loaded stays, and need not be searched for garbage again and again.
            gc.freeze()
        files.finish(entry)
        give(Output(entry.index, switches.written(entry.index), web.responses(), hub.due))
        entry = take()
        files.begin(entry)
        hub.pass_time(entry.time)
        news = entry.input
        if isinstance(news, Received):
            switches.feed(entry.sender, news.data)
        elif isinstance(news, Connected):
            switches.connect(entry.sender, news)
        elif isinstance(news, Disconnected):
            switches.disconnect(entry.sender)
        elif isinstance(news, HttpCall):
            web.call(entry.sender, entry.index, news)

    files = OwnFiles(first)
    clock = Clock(entry.time)
    hub = Hub(clock, on_idle)
    hub.install()
    switches, web = Switches(), Web()
    eventlet.wsgi.server = web.serve
    nature.block_on_programs()
    nature.set_clocks(clock)
    nature.set_dice(f"{seed}/{entry.index}")
    nature.close_network()
    try:
        os.chdir(spec.directory)
    except OSError as error:
        raise UnfitError(
            f"cannot enter the app's directory {spec.directory}: {error.strerror}; "
            "copy it to the same path on every replica's machine"
        ) from None
    # Last, so that a file of the user's hides no library.
    sys.path.append(spec.directory)
    manage(spec, switches.arrivals.get)
