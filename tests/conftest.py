import os
import shutil
import signal

import pytest
from hypothesis import settings

from tests.machine import ON_TEST_KERNEL

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A background job ignores Ctrl-C, and nohup a hang-up. What the tests signal would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
    signal.signal(signal.SIGHUP, lambda *_: None)
# It would point the commands under test at the user's own emulation.
os.environ.pop("RYU_BFT_DIR", None)


def need(present, what):
    """Skip for want of a real part, except in CI, where that is a failure."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run the tests marked `long`")
    parser.addoption("--kills", type=int, default=50, help="for the long runs of test_chaos.py")
    parser.addoption("--chaos-seed", type=int, default=2, help="for the same")


def leave_out(marker, config, items):
    marked = [item for item in items if item.get_closest_marker(marker)]
    config.hook.pytest_deselected(items=marked)
    items[:] = [item for item in items if item not in marked]


def pytest_collection_modifyitems(config, items):
    """Tests marked `kernel` would change the one that they run on, so they get a slow one."""
    if ON_TEST_KERNEL:
        for item in items:
            item.add_marker(pytest.mark.timeout(1800), append=False)
    else:
        leave_out("kernel", config, items)
    if not config.getoption("--long"):
        leave_out("long", config, items)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if item.get_closest_marker("switches"):
        need(os.geteuid() == 0, "root")
        need(shutil.which("ovs-vswitchd") and shutil.which("mnexec"), "Open vSwitch and Mininet")
