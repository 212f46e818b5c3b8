"""Finding a link by whatever a message says of its sender."""

from collections.abc import Callable

from lqmesh_agent.config import MAX_LINKS
from lqmesh_agent.links.link import Link
from lqmesh_agent.messages.samples import SampleLayout
from lqmesh_agent.messages.wire import TOPIC_BYTES, Hello


class Directory(dict[str, Link]):
    """An agent's links, by the address that it dialled."""

    def __init__(self, layout: SampleLayout) -> None:
        self.by_prefix: dict[bytes, Link] = {}
        """By the bytes with which the peer's samples start."""
        self.by_topic: dict[bytes, Link] = {}
        """Instead of that, for peers whose samples vary in length."""
        self.by_incarnation: dict[int, Link] = {}
        self.closed: list[Link] = []
        """The links whose connection has closed, and may yet come back."""
        self.known_as: Callable[[str], str] = str
        """Maps an address to the spelling under which it was dialled: a name, or its number."""
        self._layout = layout
        self._subscribed: dict[str, Hello] = {}
        """The peers of removed links that have not hung up themselves, so they say no new hello."""

    def at(self, address: str) -> Link | None:
        return self.get(self.known_as(address))

    def mark_connected(self, link: Link, hello: Hello) -> None:
        self._unlist(link)
        link.peer.connect(hello, prefix := self._layout.prefix(hello))
        self.by_incarnation[hello.incarnation] = link
        if hello.sends:
            self.by_topic[prefix[:TOPIC_BYTES]] = link
        else:
            self.by_prefix[prefix] = link

    def mark_closed(self, hello: Hello, now_s: float) -> Link | None:
        """Return the link whose connection said this hello, unless a newer one has replaced it."""
        self._subscribed = {at: own for at, own in self._subscribed.items() if own != hello}
        link = self.by_incarnation.get(hello.incarnation)
        if link is None or link.peer.hello != hello:
            return None
        self.clear_closure(link)
        link.peer.disconnect()
        link.liveness.set_closed(now_s)
        self.closed.append(link)
        return link

    def clear_closure(self, link: Link) -> None:
        if link.liveness.closed_s is not None:
            link.liveness.set_closed(None)
            self.closed.remove(link)

    def remove(self, link: Link) -> None:
        del self[link.peer.address]
        self._unlist(link)
        if link.peer.connected and link.peer.hello:
            self._subscribed[link.peer.address] = link.peer.hello
            if len(self._subscribed) > MAX_LINKS:
                del self._subscribed[next(iter(self._subscribed))]

    def add(self, link: Link) -> None:
        self[link.peer.address] = link
        if hello := self._subscribed.pop(link.peer.address, None):
            self.mark_connected(link, hello)

    def _unlist(self, link: Link) -> None:
        self.clear_closure(link)
        if (peer := link.peer).hello:
            self.by_prefix.pop(peer.prefix, None)
            self.by_topic.pop(peer.prefix[:TOPIC_BYTES], None)
            self.by_incarnation.pop(peer.incarnation, None)
