"""`ryu-manager`, made to start on today's eventlet; and its equal for os-ken, which has none."""

import sys
import warnings

from ryu_bft.replica import framework


def main() -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import eventlet.wsgi

    if framework.package() == "ryu":
        # Ryu 4.34 imports this name, which eventlet has dropped. Only its REST server uses it.
        if not hasattr(eventlet.wsgi, "ALREADY_HANDLED"):
            eventlet.wsgi.ALREADY_HANDLED = object()
        framework.module("cmd.manager").main(prog="ryu-manager")
    else:
        _run_os_ken()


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
