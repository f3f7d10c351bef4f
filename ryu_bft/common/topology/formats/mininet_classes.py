"""Mininet's modules, importable on any Python."""

import importlib.util
import sys
import types
import warnings

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    # Python 3.12 dropped distutils. Mininet imports one name from it, for a class not used here.
    if "distutils" not in sys.modules and importlib.util.find_spec("distutils") is None:
        for _name in ("distutils", "distutils.version"):
            sys.modules[_name] = types.ModuleType(_name)
        vars(sys.modules["distutils.version"])["StrictVersion"] = None

    from mininet import cli, link, log, net, node, topo, topolib

__all__ = ["cli", "link", "log", "net", "node", "topo", "topolib"]
