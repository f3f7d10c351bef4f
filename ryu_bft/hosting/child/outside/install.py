"""Puts the gateway between the app and the world."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

import eventlet.wsgi
from eventlet.event import Event

from ryu_bft.common import limits
from ryu_bft.common.messages.base import encode
from ryu_bft.common.messages.gateway import OnChannel, decode_report
from ryu_bft.common.messages.hosting import WHOLE_SENDER, Suspect
from ryu_bft.hosting.child.hub import Hub
from ryu_bft.hosting.child.outside.client import GatewayClient
from ryu_bft.hosting.child.outside.keeping import KeptObjects
from ryu_bft.hosting.child.outside.lookups import redirect_lookups
from ryu_bft.hosting.child.outside.native import shut_out_native_code
from ryu_bft.hosting.child.outside.programs import AppPrograms
from ryu_bft.hosting.child.outside.recall import Recall
from ryu_bft.hosting.child.outside.sockets import AppSockets
from ryu_bft.hosting.child.outside.tls import AppTls
from ryu_bft.hosting.entries import (
    MICROSECONDS,
    Entry,
    GatewayConnected,
    Input,
    Restore,
    Screened,
    StartedWithGateway,
)

# Whether there was a gateway as the app first loaded, and its reports, each with the time.
Loading = tuple[bool, list[tuple[int, bytes]]]
_LOADING_PATIENCE = 5 * MICROSECONDS


class Outside:
    def __init__(self, hub: Hub, first: Input, loading: Loading | None) -> None:
        """`loading` comes from the snapshot, if `first` restores one."""
        self.loading = loading or (isinstance(first, StartedWithGateway), [])
        self._loading_bytes = 0
        self._resumes = first.resumes if isinstance(first, Restore) else 0
        self.gateway = GatewayClient(hub, self.loading[0])
        if loading:
            self.gateway.recall = Recall()
            for time, raw in loading[1]:
                self.gateway.recall.hold(cast(OnChannel, decode_report(raw)), time)
        self._hub = hub
        self._sockets = AppSockets(self.gateway)
        self.objects = KeptObjects(self.gateway, self._sockets)
        self._loaded = Event()
        self._is_loading = True
        self._sockets.install()
        AppTls(self.gateway, self._sockets).install()
        AppPrograms(self.gateway).install()
        redirect_lookups(self.gateway)
        shut_out_native_code(self.gateway.warn)

    def is_for_it(self, entry: Entry) -> bool:
        return isinstance(entry.input, GatewayConnected) or "" != entry.sender == self.gateway.name

    def feed(self, entry: Entry, announce: Callable[[Suspect], None]) -> None:
        news, gateway = entry.input, self.gateway
        if isinstance(news, GatewayConnected):
            gateway.connect(entry.sender, news.session)
        elif not isinstance(news, Screened):
            gateway.disconnect()
        else:
            for position, report in enumerate(gateway.reports_in(news.data)):
                announce(Suspect(entry.index, position))
                if news.admits(position, WHOLE_SENDER):
                    self._note(entry.time, report)
                    gateway.hear(report)
                else:
                    gateway.skip(report)
                self._hub.settle()

    def _note(self, time: int, report: OnChannel) -> None:
        if self._is_loading and self._loading_bytes <= limits.LOADING_REPORT_BYTES:
            self.loading[1].append((time, raw := encode(report)))
            self._loading_bytes += len(raw)

    # Snapshots

    def obstacles(self) -> list[str]:
        if self._loading_bytes <= limits.LOADING_REPORT_BYTES:
            return []
        most = limits.LOADING_REPORT_BYTES // limits.MIB
        return [f"the app took in over {most} MiB as it loaded; fetch that in a thread"]

    def help_it_load(self) -> bool:
        """While it is being restored, and all threads wait. Returns whether any has moved on."""
        gateway, hub, reports = self.gateway, self._hub, self.loading[1]
        if found := gateway.next_recalled():
            hub.pass_time(found[0])
            gateway.deliver(found[1])
            return True
        end = (reports[-1][0] if reports else 0) + _LOADING_PATIENCE
        if (hub.due is None or hub.due > end) and gateway.has_channels and not gateway.is_shut:
            gateway.shut()
            return True
        return False

    def resume(self, index: int) -> None:
        """The gateway cannot know what the restored copy has made of its channels."""
        gateway = self.gateway
        gateway.catch_up()
        if index >= self._resumes and gateway.recall:
            if gateway.recall.has_unclaimed:
                # The app has taken another course, so what it has yet to do may have been done.
                gateway.shut()
            gateway.recall, gateway.is_shut = None, False
        gateway.end_session()

    # The framework

    def serve_wsgi_by(self, serve: Callable[..., None]) -> None:
        """That is for the servers that have no port at the gateway."""
        on_its_port = eventlet.wsgi.server

        def server(sock: Any, *arguments: Any, **options: Any) -> None:
            if sock and self._sockets.channel_of(sock):
                # No snapshot can be taken of a thread that waits for a further request.
                on_its_port(sock, *arguments, **options | {"keepalive": False})
            else:
                serve(sock, *arguments, **options)

        eventlet.wsgi.server = server

    def on_framework(self, module: Callable[[str], Any]) -> None:
        if server := getattr(module("lib.hub"), "WSGIServer", None):
            server.__init__ = self._on_its_port_if_allowed(server.__init__)
        manager = module("base.app_manager").AppManager
        instantiate = manager.instantiate_apps

        def instantiate_apps(*arguments: Any, **options: Any) -> Any:
            threads = instantiate(*arguments, **options)
            self._is_loading = self.gateway.is_shut = False
            self.gateway.recall = self.gateway.recall and Recall()
            # By then the WSGI server's thread has had its turn.
            self._hub.schedule_call_global(0, self._loaded.send)
            return threads

        manager.instantiate_apps = instantiate_apps

    def _on_its_port_if_allowed(self, initialise: Callable[..., None]) -> Callable[..., None]:
        """Otherwise `ryu-bft rest` serves it, as it always does the framework's own routes."""

        def initialise_server(server: Any, *arguments: Any, **options: Any) -> None:
            if not type(server).__module__.endswith(".app.wsgi"):
                with suppress(PermissionError):
                    return initialise(server, *arguments, **options)
            with self._sockets.pretending():
                return initialise(server, *arguments, **options)

        return initialise_server

    def await_loading(self) -> None:
        """An app that calls out as it loads is given further inputs meanwhile."""
        if self.gateway.is_enrolled:
            self._loaded.wait()
