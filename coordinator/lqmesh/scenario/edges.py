"""A simple undirected graph, and how one is made from the edges that users give."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from lqmesh.network.graph import Network
from lqmesh.scenario.diagnostics import Warn
from lqmesh.scenario.schema import as_id
from lqmesh_agent.arrays import Ints
from lqmesh_agent.errors import InputError


def natural_order(ids: Iterable[str]) -> list[str]:
    """Order ids that only edges name: by value if all are whole numbers, else as they came."""
    unique = list(dict.fromkeys(ids))
    numeric = all(name.isascii() and name.isdigit() and len(name) < 99 for name in unique)
    return sorted(unique, key=int) if numeric else unique


def simplify(ids: list[str], arcs: Ints, warn: Warn, *, directed: bool = False) -> Network:
    """Drop self-loops and merge parallel edges. An arc and its reverse are not parallel."""
    if not ids:
        raise InputError("the graph has no agents")
    arcs = arcs.reshape(-1, 2)
    loops = arcs[:, 0] == arcs[:, 1]
    if loops.any():
        warn(f"dropped {loops.sum()} self-loop(s), the first at agent {ids[arcs[loops][0, 0]]!r}")
        arcs = arcs[~loops]
    size = len(ids)
    codes = _distinct(arcs.min(axis=1) * size + arcs.max(axis=1))
    distinct = len(_distinct(arcs[:, 0] * size + arcs[:, 1])) if directed else len(codes)
    if distinct < len(arcs):
        warn(f"merged {len(arcs) - distinct} parallel edge(s)")
    return Network(ids, np.column_stack(np.divmod(codes, size)))


def _distinct(codes: Ints) -> Ints:
    """As `np.unique`, which would load numpy.ma on the way to every run."""
    ordered = np.sort(codes)
    return ordered[np.diff(ordered, prepend=-1) > 0]


def one_way(what: str, source: str, target: str) -> InputError:
    return InputError(
        f"{what}: {source!r} → {target!r} has no equal the other way, and links are two-way; "
        "set symmetrize = true under [graph] to link both ways"
    )


def from_pairs(
    ids: list[str] | None,
    ends: list[str],
    warn: Warn,
    *,
    directed: bool = False,
    symmetrize: bool = False,
) -> Network:
    """Make a graph from the ends of its edges, two by two. Without `ids`, those name the agents."""
    # One pass over the ends: with a million, each look-up of a name misses the cache.
    seen: dict[str, int] = {}
    codes = [seen.setdefault(end, len(seen)) for end in ends]
    names = natural_order(seen) if ids is None else ids
    index = {name: i for i, name in enumerate(names)}
    places = np.array([index[name] for name in seen], np.int64)
    try:
        ids = [as_id(name) for name in names]
    except ValueError as error:
        raise InputError(f"each agent's name {error}") from None
    if len(set(ids)) < len(ids):
        raise InputError(
            f"two agents have the id {Counter(ids).most_common(1)[0][0]!r}; rename one"
        )
    arcs, size = places[np.array(codes, np.int64)].reshape(-1, 2), len(ids)
    if directed and not symmetrize:
        lone = ~np.isin(arcs[:, 1] * size + arcs[:, 0], arcs[:, 0] * size + arcs[:, 1])
        if lone.any():
            raise one_way("the graph is directed", *(ids[i] for i in arcs[lone][0]))
    return simplify(ids, arcs, warn, directed=directed)


def restricted(network: Network, members: list[int]) -> Network:
    """Return the graph of some whole parts."""
    place = np.full(len(network.ids), -1)
    place[members] = np.arange(len(members))
    edges = place[network.edges]
    return Network([network.ids[i] for i in members], edges[edges[:, 0] >= 0])
