"""Starts a local cluster, serves until it is told to stop, and leaves nothing behind."""

import ctypes
import logging
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from ryu_bft.client.connection import Connection
from ryu_bft.client.hosted import has_http_routes, interrupt_app, read_openflow_versions
from ryu_bft.client.web.rest import RestServer
from ryu_bft.common.errors import InputError, RyuBftError
from ryu_bft.common.openflow import versions
from ryu_bft.consensus.settings import title_of
from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.create import ADMIN, GATEWAY, REASSIGNER
from ryu_bft.deployment.emulations import emulation_directory
from ryu_bft.deployment.locate import DEPLOYMENT
from ryu_bft.deployment.observe.lifecycle import Shutdown
from ryu_bft.guard.connector import VersionPolicy
from ryu_bft.guard.shell import network_log
from ryu_bft.hosting.spec import FACTORY
from ryu_bft.hosting.starting import launch
from ryu_bft.lab.emulation import replicas
from ryu_bft.lab.emulation.control import ControlServer
from ryu_bft.lab.emulation.processes import Supervisor
from ryu_bft.lab.local.arguments import ManagerArguments
from ryu_bft.lab.local.bundles import LocalPlan, prepare_bundles
from ryu_bft.lab.local.guards import LocalGuards
from ryu_bft.lab.local.monitor import Monitor
from ryu_bft.lab.local.terminal import OutputPrinter

READY = "ready"
_LOOK_SECONDS = 0.05
_HTTP_SECONDS = 30.0
_CLOSING_SECONDS = 5.0
_HINT_AFTER_SECONDS = 20.0
_ONLY_LOOPBACK = "switches on other machines need --ofp-listen-host 0.0.0.0"
_PR_SET_PDEATHSIG = 1


class LocalCluster:
    """The guards run in the calling thread, and the replicas are processes."""

    def __init__(
        self, plan: LocalPlan, arguments: ManagerArguments, say: Callable[[str], None]
    ) -> None:
        self._plan = plan
        self._arguments = arguments
        self._say = say
        self._is_hosting = plan.application.factory == FACTORY
        self._policy = VersionPolicy(versions.ALL) if self._is_hosting else VersionPolicy()
        self._is_app_ready = False
        self._wake, self._stop = threading.Event(), threading.Event()

    def serve(self, directory: Path | None, faults: Sequence[tuple[str, str]]) -> None:
        """Until SIGINT, SIGTERM or SIGHUP. Without a `directory`, nothing is kept."""
        is_under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        shutdown = Shutdown() if is_under_nohup else Shutdown(signal.SIGHUP)
        self._guards = LocalGuards(self._arguments, self._policy, self._wake.set, self._stop)
        with ExitStack() as stack:
            home = stack.enter_context(emulation_directory(directory))
            self._bundles = home / DEPLOYMENT
            prepare_bundles(self._bundles, self._plan)
            self._announce()
            stack.enter_context(_pid_file(self._arguments.pid_file))
            logs = {n: self._bundles / n / "state" / launch.LOG_FILE for n in self._plan.replicas}
            self._output = OutputPrinter(logs, _write_out, self._say)
            stack.callback(self._output.finish)
            threads = stack.enter_context(ThreadPoolExecutor(thread_name_prefix="run"))
            launcher = _Launcher(stack.enter_context(ThreadPoolExecutor(1)), home)
            self._processes = stack.enter_context(Supervisor(home, launcher))
            stack.enter_context(_logging_to(self._processes.log_path("guards"), self._say))
            self._start_processes()
            control = stack.enter_context(ControlServer(home))
            control.register("fault", self.fault)
            for verb in ("link", "move", "switch", "locate"):
                control.register(verb, _refuse_to_change_the_network)
            self._monitor = Monitor(self._bundles, self._guards, self._say)
            stack.callback(self._wake.set)
            stack.callback(self._stop.set)
            jobs = [
                threads.submit(self._monitor.run, self._wake, self._stop),
                threads.submit(self._show_output),
                threads.submit(self._finish_starting, faults),
            ]
            while not shutdown.is_requested:
                self._guards.turn()
                for job in jobs:
                    if job.done():
                        job.result()
            # With a `directory` the app's run only pauses.
            if shutdown.last_signal == signal.SIGINT and self._is_app_ready and directory is None:
                self._let_app_close(shutdown)

    def fault(self, name: str, kind: str) -> None:
        check_fault(self._plan, name, kind)
        replicas.inflict(self._processes, self._bundles / name, kind)

    def _announce(self) -> None:
        plan = self._plan
        self._say(
            f"{title_of(plan.settings.protocol)} with {plan.replica_count} replicas. All are on "
            "this machine, which shows the behaviour and does not give the protection."
        )

    def _start_processes(self) -> None:
        environment = _environment()
        for name in self._plan.replicas:
            replicas.start(self._processes, self._bundles / name, self._is_hosting, env=environment)
        name = _companion(self._plan)
        argv = sys.executable, "-m", "ryu_bft", name, str(self._bundles / name)
        self._processes.start(name, argv, env=environment)

    def _show_output(self) -> None:
        while not self._stop.wait(_LOOK_SECONDS):
            self._output.show()

    def _finish_starting(self, faults: Sequence[tuple[str, str]]) -> None:
        while not self._monitor.is_ready:
            for name in self._plan.replicas:
                self._processes.check(name)
            if len(self._output.ended_on) > self._plan.settings.max_byzantine:
                raise InputError("the app does not start; the cause is above")
            if self._stop.wait(_LOOK_SECONDS):
                return
        if self._is_hosting:
            self._meet_app()
        for name, kind in faults:
            self.fault(name, kind)
        self._guards.open()
        if self._stop.is_set():
            return
        arguments = self._arguments
        hint = f"; {_ONLY_LOOPBACK}" if arguments.is_loopback_by_default else ""
        self._say(f"listening on {' and '.join(map(str, arguments.listen))}{hint}")
        self._say(READY)
        if self._stop.wait(_HINT_AFTER_SECONDS) or self._guards.has_met_a_switch:
            return
        if arguments.is_loopback_by_default:
            self._say(f"no switch has connected yet. It listens on loopback only: {_ONLY_LOOPBACK}")

    def _connect(self, seconds: float = _HTTP_SECONDS) -> Connection:
        return Connection(Bundle(self._bundles / ADMIN), seconds)

    def _meet_app(self) -> None:
        has_routes = True
        with closing(self._connect()) as admin, suppress(RyuBftError):
            # Or the first switches would have to connect twice.
            self._policy.preferred = read_openflow_versions(admin)
            has_routes = has_http_routes(admin)
        self._is_app_ready = True
        # As `ryu-manager` does, it leaves the port alone otherwise.
        if has_routes:
            self._serve_http()

    def _let_app_close(self, shutdown: Shutdown) -> None:
        """A second signal cuts it short."""
        shutdown.is_requested = False
        (thread := threading.Thread(target=self._interrupt_app, daemon=True)).start()
        while thread.is_alive() and not shutdown.is_requested:
            self._guards.turn()

    def _interrupt_app(self) -> None:
        try:
            with closing(self._connect(_CLOSING_SECONDS)) as admin:
                interrupt_app(admin)
        except RyuBftError:
            self._say(f"the app has not closed within {_CLOSING_SECONDS:g} s, so it is killed")

    def _serve_http(self) -> None:
        host, port = self._arguments.http.host, self._arguments.http.port
        server = RestServer(host, port, True, self._connect, "--wsapi-port")
        threading.Thread(target=server.serve_forever, daemon=True).start()
        self._say(f"the app's HTTP routes are at http://{server.address}/")
        if not server.address.is_local:
            self._say("whoever reaches that port acts as the administrator")


def check_fault(plan: LocalPlan, name: str, kind: str) -> None:
    replicas.check_fault(name, kind, plan.replicas, [_companion(plan)])


def _companion(plan: LocalPlan) -> str:
    """The one process beside the replicas. Its command has the same name."""
    return GATEWAY if plan.application.factory == FACTORY else REASSIGNER


def _refuse_to_change_the_network(*_: str) -> None:
    raise InputError("under `ryu-bft run` the network is your own; do that at Mininet's prompt")


class _Launcher:
    """Starts processes that the kernel ends with this one, even if that is killed."""

    def __init__(self, thread: ThreadPoolExecutor, directory: Path) -> None:
        # The kernel watches the thread that has started a process, so that must be one that lasts.
        self._thread = thread
        # In the user's own directory, a file such as `random.py` would replace a library.
        self._directory = directory
        self._end_with_parent = partial(ctypes.CDLL(None).prctl, _PR_SET_PDEATHSIG, signal.SIGKILL)

    def popen(self, node: str | None, argv: Sequence[str], **options: Any) -> subprocess.Popen[Any]:
        options |= {"cwd": self._directory, "preexec_fn": self._end_with_parent}
        return self._thread.submit(lambda: subprocess.Popen(argv, **options)).result()


def _environment() -> Mapping[str, str]:
    """`PYTHONPATH=.` must mean the user's directory to processes that start elsewhere."""
    environment = {launch.MARK_INPUTS: "1"}
    if paths := os.environ.get("PYTHONPATH"):
        environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, paths.split(os.pathsep)))
    return environment


def _write_out(text: bytes) -> None:
    # Whoever read it may have gone, as `head` does.
    with suppress(OSError):
        sys.stdout.buffer.write(text)
        sys.stdout.buffer.flush()


@contextmanager
def _logging_to(path: Path, say: Callable[[str], None]) -> Iterator[None]:
    """The terminal is the app's, so of the guards' log it gets only the warnings."""

    class Warnings(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            # The user makes and breaks the network, and need not be told of that.
            if record.name != network_log.name:
                say(record.getMessage())

    file = logging.FileHandler(path)
    file.setFormatter(logging.Formatter("%(asctime)s %(levelname)-7s %(message)s"))
    logging.basicConfig(level=logging.INFO, handlers=[file, Warnings(logging.WARNING)], force=True)
    with closing(file):
        yield


@contextmanager
def _pid_file(path: Path | None) -> Iterator[None]:
    if path is None:
        yield
        return
    try:
        path.write_text(str(os.getpid()))
    except OSError as error:
        raise InputError(f"--pid-file: cannot write {path}: {error.strerror}") from None
    try:
        yield
    finally:
        path.unlink(missing_ok=True)
