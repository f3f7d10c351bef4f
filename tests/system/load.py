import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count

from ryu_bft import Client, RyuBftError
from tests.rig import eventually


class SteadyRequests:
    """Clients that reserve without pause, and remember what was acknowledged."""

    def __init__(self, net, clients, pause=0.0, through_outages=False):
        self.acknowledged = []
        self._through_outages = through_outages
        self._stop = threading.Event()
        self._ports = count(1)
        self._pool = ThreadPoolExecutor(clients)
        self._clients = [Client(net.directory, timeout=200) for _ in range(clients)]
        for client in self._clients:
            client.status()
        self._work = [self._pool.submit(self._ask, client, pause) for client in self._clients]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._pool.shutdown()
        for work, client in zip(self._work, self._clients, strict=True):
            client.close()
            work.result()

    def wait_for_more(self):
        so_far = len(self.acknowledged)
        eventually(lambda: len(self.acknowledged) > so_far + 5, 60)

    def _ask(self, client, pause):
        while not self._stop.wait(pause):
            try:
                flow = client.reserve("h1", "h3", "1k", protocol="udp", port=next(self._ports))
            except RyuBftError as error:
                # A client that finds the cluster down gives up after 5 s, and has sent nothing.
                if not (self._through_outages and "replicas answer:" in str(error)):
                    raise
            else:
                self.acknowledged.append(flow.id)
