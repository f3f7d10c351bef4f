"""Which emulations are running, and in which directories. `ryu-bft run` counts as one.

An emulation holds a lock on its directory and on its entry here. The kernel drops both however the
process ends, so nothing depends on a process id or on a clean exit.
"""

import fcntl
import json
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ryu_bft.common.disk import opened
from ryu_bft.common.errors import InputError, RyuBftError

DIRECTORY_VARIABLE = "RYU_BFT_DIR"


def _registry_of(user: int) -> Path:
    # Not by $TMPDIR or $XDG_RUNTIME_DIR, in which two terminals of one user may differ.
    return Path(f"/tmp/ryu-bft-{user}" if user else "/run/ryu-bft")


REGISTRY = _registry_of(os.geteuid())


def find_emulation(directory: Path | None = None) -> Path:
    """The directory given, else $RYU_BFT_DIR, else that of the only running emulation."""
    try:
        if named := directory or os.environ.get(DIRECTORY_VARIABLE):
            if not _is_locked(Path(named)):
                raise InputError(f"no emulation is running in {named}")
            return Path(named).resolve()
        running = running_emulations() or _running_beside()
    except PermissionError as error:
        raise RyuBftError(f"cannot read {error.filename}: emulations need root; use sudo") from None
    if not running:
        raise RyuBftError("no cluster is running here; start one with `ryu-bft run` or `emulate`")
    if len(running) > 1:
        choices = "".join(f"\n  --dir {path}" for path in running)
        raise InputError(f"{len(running)} emulations are running; choose one with{choices}")
    return running[0]


def running_emulations(registry: Path | None = None, owner: int | None = None) -> list[Path]:
    entries = _entries(registry or REGISTRY, os.geteuid() if owner is None else owner)
    return sorted(directory for entry, directory, _ in entries if _is_locked(entry))


def _running_beside() -> list[Path]:
    """Under sudo, as at Mininet's prompt, those of its user. For any other user, root's."""
    owner = 0 if os.geteuid() else int(os.environ.get("SUDO_UID") or 0)
    return [] if owner == os.geteuid() else running_emulations(_registry_of(owner), owner)


@contextmanager
def emulation_directory(directory: Path | None = None) -> Iterator[Path]:
    """Make, claim and register a directory. A temporary one is removed afterwards."""
    temporary = directory is None
    with ExitStack() as stack:
        try:
            sweep()
            path = Path(directory or tempfile.mkdtemp(prefix="ryu-bft-")).resolve()
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            _claim(stack.enter_context(opened(path, os.O_DIRECTORY)), path)
            stack.enter_context(_registered(path, temporary))
        except OSError as error:
            raise InputError(f"cannot use {error.filename}: {error.strerror}") from None
        if temporary:
            stack.callback(shutil.rmtree, path, ignore_errors=True)
        yield path


def sweep() -> None:
    """Remove the entries and temporary directories of emulations that were killed."""
    for entry, directory, temporary in _entries(REGISTRY, os.geteuid()):
        if not _is_locked(entry):
            if temporary and not _is_locked(directory):
                shutil.rmtree(directory, ignore_errors=True)
            entry.unlink(missing_ok=True)


def _entries(registry: Path, owner: int) -> Iterator[tuple[Path, Path, bool]]:
    if not os.path.lexists(registry):
        return
    _check_owner(registry, owner)
    for name in os.listdir(registry):
        if name.endswith(".json"):
            with suppress(FileNotFoundError):  # it has just ended
                record = json.loads((registry / name).read_text())
                yield registry / name, Path(record["directory"]), record["temporary"]


def _check_owner(registry: Path, owner: int) -> None:
    """Anyone can make a directory in /tmp, and its entries would say what to delete and to load."""
    if registry.lstat().st_uid != owner:
        raise RyuBftError(f"{registry} belongs to another user; have root remove it")


def _claim(descriptor: int, directory: Path) -> None:
    # Whoever asks whether the directory is in use holds its lock for an instant.
    for _ in range(5):
        if _try_lock(descriptor, fcntl.LOCK_EX):
            return
        time.sleep(0.02)
    raise InputError(f"an emulation is already running in {directory}; use another --dir")


@contextmanager
def _registered(directory: Path, temporary: bool) -> Iterator[None]:
    REGISTRY.mkdir(mode=0o700, exist_ok=True)
    _check_owner(REGISTRY, os.geteuid())
    descriptor, draft = tempfile.mkstemp(dir=REGISTRY)
    with open(descriptor, "w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        json.dump({"directory": str(directory), "temporary": temporary}, file)
        file.flush()
        entry = Path(draft).rename(f"{draft}.json")
        try:
            yield
        finally:
            entry.unlink(missing_ok=True)


def _is_locked(path: Path) -> bool:
    try:
        with opened(path, os.O_RDONLY | os.O_NONBLOCK) as descriptor:
            return not _try_lock(descriptor, fcntl.LOCK_SH)
    except (FileNotFoundError, NotADirectoryError):
        return False


def _try_lock(descriptor: int, mode: int) -> bool:
    try:
        fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
