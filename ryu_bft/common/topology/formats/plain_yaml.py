"""YAML of bounded size, in which every scalar is text.

YAML's own guesses would make a switch called `no` false, and the address 52:54:00:12:34:56 a
number in base 60.
"""

import yaml

from ryu_bft.common.errors import InputError
from ryu_bft.common.topology.reporting import invisible_cause

MAX_DEPTH = 16
MAX_VALUES = 500_000
MAX_SCALAR_LENGTH = 1_000

_NULL = "tag:yaml.org,2002:null"
_MERGE = "tag:yaml.org,2002:merge"

_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def load_yaml(text: str) -> object:
    try:
        _check_bounds(text)
        root = yaml.compose(text, _Loader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        where = f"line {mark.line + 1}: " if mark else ""
        advice = "; indent with spaces, not tabs" if "\n\t" in text else invisible_cause(text)
        raise InputError(f"{where}not valid YAML: {error.problem}{advice}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"not valid YAML: {str(error).splitlines()[0]}") from None
    return None if root is None else _value(root, depth=0)


def _check_bounds(text: str) -> None:
    """Count the values as if every alias were written out, before anything is built."""
    total = 0
    unfinished: list[tuple[str | None, int]] = []
    sizes: dict[str | None, int] = {}
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            unfinished.append((event.anchor, total))
            total += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = unfinished.pop()
            sizes[anchor] = total - before
        elif isinstance(event, yaml.ScalarEvent):
            total += 1
        elif isinstance(event, yaml.AliasEvent):
            if any(event.anchor == anchor for anchor, _ in unfinished):
                raise InputError(f"the alias *{event.anchor} contains itself; write it out")
            total += sizes.get(event.anchor, 1)
        _check_depth(len(unfinished))
        if total > MAX_VALUES:
            raise InputError(
                f"more than the limit of {MAX_VALUES:,} values, counting aliases in full; "
                "use a smaller file"
            )


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"nested more than {MAX_DEPTH} levels deep; a topology needs three")


def _value(node: yaml.Node, depth: int) -> object:
    _check_depth(depth)  # again, because aliases add depth that the text does not show
    if isinstance(node, yaml.SequenceNode):
        return [_value(item, depth + 1) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        return _mapping(node, depth)
    if len(node.value) > MAX_SCALAR_LENGTH:
        raise _error(node, f"a value is too long; use at most {MAX_SCALAR_LENGTH:,} characters")
    return None if node.tag == _NULL else node.value


def _mapping(node: yaml.MappingNode, depth: int) -> dict[str, object]:
    merged: dict[str, object] = {}
    own: dict[str, object] = {}
    for key, child in node.value:
        if not isinstance(key, yaml.ScalarNode):
            raise _error(key, "a key must be a single word or text")
        value = _value(child, depth + 1)
        if key.tag == _MERGE:
            for source in value if isinstance(value, list) else [value]:
                if not isinstance(source, dict):
                    raise _error(key, "<< needs a mapping, such as <<: *fast")
                merged = source | merged
        elif key.value in own:
            raise _error(key, f"the key {key.value!r} appears twice; keep one")
        else:
            own[key.value] = value
    return merged | own


def _error(node: yaml.Node, problem: str) -> InputError:
    return InputError(f"line {node.start_mark.line + 1}: {problem}")
