"""Handlers and observers are the code's. A snapshot has only those added or removed since."""

from typing import Any

# An event's class and a handler; or its class, the name of an observer and the dispatchers.
Subscription = tuple[Any, ...]


def of(app: Any) -> list[Subscription]:
    handlers = [(kind, each) for kind, found in app.event_handlers.items() for each in found]
    observers = [
        (kind, name, tuple(sorted(states)))
        for kind, found in app.observers.items()
        for name, states in found.items()
    ]
    return [*handlers, *observers]


def changes(before: list[Subscription], app: Any) -> tuple[tuple[Subscription, ...], ...]:
    now = of(app)
    return tuple(
        tuple(each for each in a if each not in b) for a, b in ((before, now), (now, before))
    )


def apply(app: Any, changed: tuple[tuple[Subscription, ...], ...]) -> None:
    removed, added = changed
    for each in (each for each in removed if each in of(app)):
        (app.unregister_handler if len(each) == 2 else app.unregister_observer)(*each[:2])
    for each in (each for each in added if each not in of(app)):
        (app.register_handler if len(each) == 2 else app.register_observer)(*each)
