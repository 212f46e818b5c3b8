"""Why two agents may not link."""

from lqmesh_agent.messages.wire import Hello


def objection(me: Hello, other: Hello) -> str | None:
    if me.run and other.run and me.run != other.run:
        return f"agent {other.id!r} is of run {other.run!r}, but {me.id!r} is of run {me.run!r}"
    if other.id == me.id:
        return taken(me.id, me.address)
    for what, mine, theirs in (
        ("period", me.period, other.period),
        ("speed", me.speed or "max", other.speed or "max"),
        ("state size", me.state_size, other.state_size),
    ):
        if mine != theirs:
            return f"agent {other.id!r} has {what} {theirs}, but {me.id!r} has {what} {mine}"
    return None


def taken(agent_id: str, address: str) -> str:
    return f"the id {agent_id!r} is held by a live agent at {address}; choose another id"
