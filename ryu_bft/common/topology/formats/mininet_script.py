"""A Mininet `Topo` class from a Python file, which is run just as `mn --custom` would run it.

The part of a script that starts the network is never run. It is read for what it asks.
"""

import ast
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest import mock

from mininet.topo import Topo
from mininet.util import splitArgs

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.conditions import Conditions
from ryu_bft.common.topology.formats.from_mininet import convert
from ryu_bft.common.topology.formats.mininet_classes import link, net, node
from ryu_bft.common.topology.model import Topology
from ryu_bft.common.topology.reporting import Warn, some_of

_MODULE_NAME = "ryu_bft_user_topology"
_USE_RUN = "start `ryu-bft run APP`, and then the script as you always do"
# Methods of a network, a node or an interface that change what is emulated.
_DEEDS = {
    *("cmd", "cmdPrint", "sendCmd", "popen", "pexec", "dpctl", "vsctl", "config", "addNAT"),
    *("setIP", "setMAC", "setARP", "setDefaultRoute", "setHostRoute", "configLinkStatus"),
}
_BUILDERS = {"addHost", "addSwitch", "addLink"}
# Stands for a value that only running the script would tell.
_UNKNOWN = object()

Namespace = dict[str, Any]


class _Starting(BaseException):
    """The script has come to its `Mininet(...)`, with these options."""


def parse_mininet(
    source: str, path: Path, choice: str | None, warn: Warn
) -> tuple[Topology, Conditions]:
    """`choice` is a class or a key of `topos`, with arguments as `mn` takes them: `tree,3,n=2`."""
    with _running(path) as module:
        namespace, started = vars(module), None
        script = _Script(ast.parse(source, str(path)), namespace)
        try:
            exec(compile(script.tree, str(path), "exec"), namespace)
        except _Starting as starting:
            [started] = starting.args
        if started and started.get("topo") and not choice:
            topo, name = started["topo"], type(started["topo"]).__name__
        else:
            name, arguments, keywords = splitArgs(choice or "")
            name, factory = _choose(script, name)
            if not (arguments or keywords) and (call := script.call_with_arguments(factory)):
                warn(f"{call} is not followed; give its arguments as {path.name}:{name},A,KEY=B")
            topo = factory(*arguments, **keywords)
    if not isinstance(topo, Topo):
        raise InputError(f"{name!r} gave a {type(topo).__name__}; it must give a Mininet Topo")
    options = script.network_options() if started is None else started
    if "staticArp" in script.methods_called():
        options["autoStaticArp"] = True
    if unknown := sorted(key for key, value in options.items() if value is _UNKNOWN):
        warn(f"only running the script would tell its {', '.join(unknown)}; for that, {_USE_RUN}")
    if deeds := script.deeds():
        warn(f"the script's own commands are not run: {some_of(deeds)}; for those, {_USE_RUN}")
    return convert(topo, name, {k: v for k, v in options.items() if v is not _UNKNOWN}, warn)


@contextmanager
def _running(path: Path) -> Iterator[ModuleType]:
    module = sys.modules[_MODULE_NAME] = ModuleType(_MODULE_NAME)
    module.__file__ = str(path)
    search_path = list(sys.path)
    sys.path.append(str(path.resolve().parent))

    def stop(_: object, *arguments: object, **keywords: object) -> None:
        raise _Starting(dict(zip(_PARAMETERS, arguments, strict=False)) | keywords)

    try:
        # Standard output may be promised to a JSON document.
        with redirect_stdout(sys.stderr), mock.patch.object(net.Mininet, "__init__", stop):
            yield module
    except InputError:
        raise
    except _Starting:
        raise InputError(f"that starts a network of its own; {_USE_RUN}") from None
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f"line {frame.lineno}: " for frame in frames if frame.filename == str(path)]
        raise InputError(f"{lines[-1] if lines else ''}{type(error).__name__}: {error}") from None
    finally:
        sys.path[:] = search_path
        sys.modules.pop(_MODULE_NAME, None)


_PARAMETERS = list(inspect.signature(net.Mininet).parameters)


def _choose(script: "_Script", name: str) -> tuple[str, Callable[..., Any]]:
    namespace = script.namespace
    topos = namespace.get("topos", {})
    classes = {
        key: value
        for key, value in namespace.items()
        if _is_subclass(value, Topo) and value.__module__ == _MODULE_NAME
    }
    offered = topos or classes
    if not name and len(offered) == 1:
        [name] = offered
    factory = topos.get(name, namespace.get(name))
    if callable(factory):
        return str(name), factory
    if not offered and (script.methods_called() & _BUILDERS or script.starts()):
        raise InputError(f"this script builds its own network, with no Topo class; {_USE_RUN}")
    if not offered:
        raise InputError(
            f"found no Topo class and no 'topos' dictionary; define one, or {_USE_RUN}"
        )
    problem = f"there is no topology {name!r}" if name else "say which topology, as FILE.py:NAME"
    raise InputError(f"{problem}; the file offers {', '.join(map(str, topos | classes))}")


class _Script:
    def __init__(self, tree: ast.Module, namespace: Namespace) -> None:
        self.tree, self.namespace = tree, namespace
        self._calls = [each for each in ast.walk(tree) if isinstance(each, ast.Call)]

    def starts(self) -> list[ast.Call]:
        return [call for call in self._calls if _is_subclass(self._value(call.func), net.Mininet)]

    def network_options(self) -> Namespace:
        """Those of its `Mininet(...)`. If it has several, they must agree."""
        calls = [
            {key: self._value(each) for key, each in zip(_PARAMETERS, call.args, strict=False)}
            | {each.arg or "**options": self._value(each.value) for each in call.keywords}
            for call in self.starts()
        ]
        for call in calls:
            if isinstance(call.get("**options"), dict):
                call |= call.pop("**options")
        keys = {key for call in calls for key in call} - {"topo", "controller"}
        values = {key: [call.get(key) for call in calls] for key in keys}
        return {k: v[0] if v.count(v[0]) == len(v) else _UNKNOWN for k, v in values.items()}

    def methods_called(self) -> set[str]:
        return {call.func.attr for call in self._calls if isinstance(call.func, ast.Attribute)}

    def deeds(self) -> list[str]:
        """What it does to the network once that is made."""
        networks = {
            ast.unparse(target)
            for each in ast.walk(self.tree)
            if isinstance(each, ast.Assign) and each.value in self.starts()
            for target in each.targets
        }
        return [
            f"{ast.unparse(call.func)} on line {call.lineno}"
            for call in sorted(self._calls, key=lambda call: call.lineno)
            if isinstance(call.func, ast.Attribute)
            and (owner := ast.unparse(call.func.value)) != "self"
            and not owner.startswith("super(")
            and (call.func.attr in _DEEDS or (call.func.attr in _BUILDERS and owner in networks))
        ]

    def call_with_arguments(self, factory: object) -> str | None:
        calls = (call for call in self._calls if self._value(call.func) is factory)
        found = next((call for call in calls if call.args or call.keywords), None)
        is_used = found is not None and self.starts()
        return f"{ast.unparse(found)} on line {found.lineno}" if found and is_used else None

    def _value(self, expression: ast.expr) -> Any:
        if isinstance(expression, ast.Attribute):
            return getattr(self._value(expression.value), expression.attr, _UNKNOWN)
        if isinstance(expression, ast.Name):
            # Scripts often import Mininet's classes in the function that uses them.
            names = {**vars(node), **vars(link), "Mininet": net.Mininet}
            classes = {key: each for key, each in names.items() if isinstance(each, type)}
            return (classes | self.namespace).get(expression.id, _UNKNOWN)
        with suppress(ValueError, TypeError):
            return ast.literal_eval(expression)
        return _UNKNOWN


def _is_subclass(value: object, base: type) -> bool:
    return isinstance(value, type) and issubclass(value, base)
