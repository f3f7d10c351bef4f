"""Keeping to a time limit. A deadline is a reading of `time.monotonic`."""

import os
import signal
import time
from collections.abc import Callable, Iterable, Iterator
from multiprocessing import Pipe
from typing import TypeVar

T = TypeVar("T")


class OutOfTimeError(Exception):
    """The deadline passed with the work half done."""


def seconds_until(deadline: float) -> float:
    return max(0.0, deadline - time.monotonic())


def part_way(deadline: float, share: float) -> float:
    return time.monotonic() + share * seconds_until(deadline)


def before(deadline: float, items: Iterable[T]) -> Iterator[T]:
    for item in items:
        if not seconds_until(deadline):
            raise OutOfTimeError
        yield item


def last_report(work: Callable[[Callable[[T], None]], None], deadline: float) -> T | None:
    """Runs `work` in a child process, which is killed at the deadline whatever it is doing.

    `work` is given a function to report with. Raises `ChildProcessError` if it fails.
    """
    reader, writer = Pipe(duplex=False)
    child = os.fork()
    if child == 0:
        try:
            reader.close()
            work(writer.send)
            writer.send(None)
        except Exception as error:
            writer.send(ChildProcessError(repr(error)))
        finally:
            os._exit(0)
    writer.close()
    last: T | None = None
    try:
        while reader.poll(seconds_until(deadline)) and (report := reader.recv()) is not None:
            if isinstance(report, ChildProcessError):
                raise report
            last = report
    except EOFError:
        raise ChildProcessError("its process died") from None
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
        reader.close()
    return last
