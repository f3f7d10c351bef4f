"""Puts the gateway between the app and the world."""

from collections.abc import Callable
from typing import Any

import eventlet.wsgi
from eventlet.event import Event

from ryu_bft.common.messages.hosting import WHOLE_SENDER, Suspect
from ryu_bft.hosting.child.hub import Hub
from ryu_bft.hosting.child.outside.client import GatewayClient
from ryu_bft.hosting.child.outside.lookups import redirect_lookups
from ryu_bft.hosting.child.outside.native import shut_out_native_code
from ryu_bft.hosting.child.outside.programs import AppPrograms
from ryu_bft.hosting.child.outside.sockets import AppSockets
from ryu_bft.hosting.child.outside.tls import AppTls
from ryu_bft.hosting.entries import Entry, GatewayConnected, Screened


class Outside:
    def __init__(self, hub: Hub, has_gateway: bool) -> None:
        self.gateway = GatewayClient(hub, has_gateway)
        self._hub = hub
        self._sockets = AppSockets(self.gateway)
        self._loaded = Event()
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
                    gateway.hear(report)
                else:
                    gateway.skip(report)
                self._hub.settle()

    def serve_wsgi_by(self, serve: Callable[..., None]) -> None:
        """That is for the servers that have no port at the gateway."""
        on_its_port = eventlet.wsgi.server

        def server(sock: Any, *arguments: Any, **options: Any) -> None:
            chosen = on_its_port if sock and self._sockets.channel_of(sock) else serve
            chosen(sock, *arguments, **options)

        eventlet.wsgi.server = server

    def on_framework(self, module: Callable[[str], Any]) -> None:
        """Its own WSGI server takes no port, as `ryu-bft rest` has that."""
        if server := getattr(module("lib.hub"), "WSGIServer", None):
            server.__init__ = self._sockets.pretending()(server.__init__)
        manager = module("base.app_manager").AppManager
        instantiate = manager.instantiate_apps

        def instantiate_apps(*arguments: Any, **options: Any) -> Any:
            threads = instantiate(*arguments, **options)
            # By then the WSGI server's thread has had its turn.
            self._hub.schedule_call_global(0, self._loaded.send)
            return threads

        manager.instantiate_apps = instantiate_apps

    def await_loading(self) -> None:
        """An app that calls out as it loads is given further inputs meanwhile."""
        if self.gateway.is_enrolled:
            self._loaded.wait()
