"""Listens once it may, and greets each caller with what a program prints."""

import socket
import subprocess

from ryu.base import app_manager
from ryu.lib import hub


class Greeter(app_manager.RyuApp):
    def start(self):
        return hub.spawn(self.serve)

    def serve(self):
        while True:
            try:
                listener = socket.create_server(("0.0.0.0", 7000))
                break
            except OSError:
                hub.sleep(1)
        while True:
            with listener.accept()[0] as caller:
                caller.sendall(subprocess.check_output(["id", "-un"]))
