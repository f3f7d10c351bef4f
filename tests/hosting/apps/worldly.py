"""Sends each switch everything that differs between plain processes, and that hosting evens out."""

import datetime
import os
import random
import secrets
import socket
import threading
import time
import uuid

from os_ken.base import app_manager
from os_ken.controller import ofp_event
from os_ken.controller.handler import MAIN_DISPATCHER, set_ev_cls
from os_ken.lib import hub


class Thing:
    def __init__(self, number):
        self.number = number


class Worldly(app_manager.OSKenApp):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.woken, self.bell, self.queue = [], hub.Event(), hub.Queue()
        for number in range(20):
            hub.spawn(self.wake_after, self.bell.wait, number)
            hub.spawn(self.wake_after, self.queue.get, number)
            threading.Timer(1, self.woken.append, [number]).start()
        hub.spawn(self.spin)
        hub.spawn(self.time_out)

    def wake_after(self, wait, number):
        wait()
        self.woken.append(number)

    def time_out(self):
        for _ in range(3):
            threading.Semaphore(0).acquire(timeout=0.3)
            self.woken.append(time.time())

    def spin(self):
        while not self.woken:
            hub.sleep(0)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def on_packet(self, event):
        self.bell.set()
        self.queue.put(None)
        with socket.socket() as outward:
            outward.settimeout(1)
            refusal = outward.connect_ex(self.listener.getsockname())
        facts = [
            (time.time(), time.monotonic_ns(), time.perf_counter(), time.strftime("%c")),
            (datetime.datetime.now(), datetime.date.today(), datetime.datetime.now().astimezone()),
            (random.random(), random.Random().random(), secrets.token_hex(), os.urandom(4)),
            (uuid.uuid4(), uuid.uuid1(), list(set("abcdefg")), refusal),
            ([thing.number for thing in set(map(Thing, range(50)))], self.woken),
        ]
        switch = event.msg.datapath
        switch.send_msg(switch.ofproto_parser.OFPEchoRequest(switch, str(facts).encode()))
