"""What the dashboard's server and a hosted app's have in common."""

import sys
import threading
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any

CONNECTIONS = 64


class BoundedServer(ThreadingTCPServer):
    """A thread for each connection. Any beyond `CONNECTIONS` is closed at once."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = CONNECTIONS

    def __init__(self, address: tuple[str, int], handler: type[BaseHTTPRequestHandler]) -> None:
        self._room = threading.BoundedSemaphore(CONNECTIONS)
        super().__init__(address, handler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._room.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        finally:
            self._room.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        # A caller may hang up at any moment.
        if not isinstance(sys.exc_info()[1], OSError):
            super().handle_error(request, client_address)
