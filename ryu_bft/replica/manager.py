"""`ryu-manager`, made to start on today's eventlet; and its equal for os-ken, which has none."""

import os
import sys
import warnings
from types import ModuleType

from packaging.version import Version

from ryu_bft.replica import framework


def main() -> None:
    # Names are looked up on a real thread, and eventlet's own resolver is slow to import.
    os.environ.setdefault("EVENTLET_NO_GREENDNS", "yes")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import eventlet.wsgi

    if framework.package() == "ryu":
        supply_what_ryu_misses(eventlet.wsgi)
        framework.module("cmd.manager").main(prog="ryu-manager")
    else:
        _run_os_ken()


def supply_what_ryu_misses(wsgi: ModuleType) -> None:
    """Ryu 4.34 imports two names that are gone. Only its REST and Zebra servers use them."""
    vars(wsgi).setdefault("ALREADY_HANDLED", object())
    # Where setuptools still stands in for distutils, it is a third of a replica's start-up.
    stand_in = sys.modules.setdefault("distutils.version", ModuleType("distutils.version"))
    vars(stand_in).setdefault("LooseVersion", Version)


def _run_os_ken() -> None:
    framework.module("lib.hub").patch(thread=True)
    cfg = framework.module("cfg")
    manager = framework.module("base.app_manager").AppManager
    framework.module("controller.controller")
    cfg.CONF.register_cli_opt(cfg.MultiStrOpt("app", positional=True))
    cfg.CONF(args=sys.argv[1:], project="os_ken")
    manager.run_apps(cfg.CONF.app)


if __name__ == "__main__":
    main()
