"""Sets of plain objects keep one order on all copies, though their addresses differ.

No class is changed. The one method that is replaced is `object.__hash__`, which comes last for
every class, so a dataclass, a mixin or a Protocol finds what it would find anywhere.
"""

import ctypes
import functools
import gc
import threading
import weakref
from collections import Counter

# `Py_tp_hash`, in the stable C API.
_HASH_SLOT = 59

_slot_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_int)(
    ("PyType_GetSlot", ctypes.pythonapi)
)
_forget_cached_methods = ctypes.PYFUNCTYPE(None, ctypes.py_object)(
    ("PyType_Modified", ctypes.pythonapi)
)


# By their ids.
known: dict[int, tuple[weakref.ref[object], int]] = {}
# How many of each class have been hashed.
hashed: Counter[str] = Counter()


def give_hash(target: object, value: int) -> None:
    address = id(target)
    known[address] = weakref.ref(target, lambda _: known.pop(address, None)), value


def hash_by_first_use() -> None:
    """An object's hash follows from how many of its class were hashed before it.

    That holds for classes defined from now on in Python, if their objects take weak references.
    """
    by_address, address_slot = object.__hash__, _slot_of(object, _HASH_SLOT)

    @functools.wraps(by_address)
    def by_first_use(self: object, /) -> int:
        if (entry := known.get(id(self))) and entry[0]() is self:
            return entry[1]
        kind = type(self)
        if not kind.__weakrefoffset__ or _slot_of(kind, _HASH_SLOT) == address_slot:
            return by_address(self)
        name = f"{kind.__module__}.{kind.__qualname__}"
        hashed[name] += 1
        give_hash(self, value := hash((name, hashed[name])))
        return value

    # So that it is pickled by name, as the original is.
    by_first_use.__module__ = "builtins"
    [methods] = gc.get_referents(vars(object))
    methods["__hash__"] = by_first_use
    _forget_cached_methods(object)
    # A class that is there already looks for the method again only when its own one goes.
    type.__setattr__(threading.Thread, "__hash__", None)
    del threading.Thread.__hash__
