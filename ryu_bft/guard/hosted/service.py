"""A guard process for a hosted app."""

import time
from collections.abc import Sequence

from ryu_bft.deployment.bundle import Bundle
from ryu_bft.deployment.net.reactor import Reactor
from ryu_bft.deployment.observe.http import serve_metrics
from ryu_bft.deployment.observe.lifecycle import Shutdown, settle_heap
from ryu_bft.guard.hosted.post import HostedPost


def run_relays(bundles: Sequence[Bundle], bootstraps: Sequence[Sequence[bytes]]) -> None:
    """Until SIGTERM. It writes nothing to disk: a restart only begins new sessions."""
    shutdown, reactor = Shutdown(), Reactor()
    posts = [HostedPost(reactor, *each) for each in zip(bundles, bootstraps, strict=True)]
    serve_metrics(
        reactor,
        bundles[0],
        lambda: [sample for post in posts for sample in post.samples()],
        lambda: next(filter(None, (post.why_not_ready() for post in posts)), None),
    )
    settle_heap()
    while not shutdown.is_requested:
        reactor.poll(min(time.monotonic() + 0.25, *(post.alarm for post in posts)))
        for post in posts:
            if post.alarm <= reactor.now:
                post.step()
