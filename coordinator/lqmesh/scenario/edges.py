"""How a graph is made from the edges that users give."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from lqmesh.network.graph import Network
from lqmesh.scenario.diagnostics import Warn
from lqmesh.scenario.schema import MAX_LINK_WEIGHT, Graph, as_id
from lqmesh_agent.arrays import Floats, Ints
from lqmesh_agent.errors import InputError


def natural_order(ids: Iterable[str]) -> list[str]:
    """Order ids that only edges name: by value if all are whole numbers, else as they came."""
    unique = list(dict.fromkeys(ids))
    numeric = all(name.isascii() and name.isdigit() and len(name) < 99 for name in unique)
    return sorted(unique, key=int) if numeric else unique


def simplify(
    ids: list[str],
    arcs: Ints,
    warn: Warn,
    *,
    listed_both_ways: bool = False,
    directed: bool = False,
    weights: Floats | None = None,
) -> Network:
    """Drop self-loops and merge parallel edges. If `directed`, the second of an arc hears the first.

    With `listed_both_ways`, an arc and its reverse are one edge, but do not count as parallel.
    """
    if not ids:
        raise InputError("the graph has no agents")
    arcs, size = arcs.reshape(-1, 2), len(ids)
    kept = arcs[:, 0] != arcs[:, 1]
    if not kept.all():
        warn(f"dropped {(~kept).sum()} self-loop(s), the first at agent {ids[arcs[~kept][0, 0]]!r}")
    if weights is not None:
        if not (sound := (weights >= 0) & (weights <= MAX_LINK_WEIGHT) | ~kept).all():
            one, other = (ids[i] for i in arcs[~sound][0])
            raise InputError(
                f"the link from {one!r} to {other!r} has the weight {weights[~sound][0]:g}; "
                f"weights must be positive, and at most {MAX_LINK_WEIGHT:g}"
            )
        kept &= weights > 0
        weights = weights[kept]
    arcs = arcs[kept]
    own_codes = arcs.min(axis=1) * size + arcs.max(axis=1)
    codes = _distinct(own_codes)
    ordered = directed or listed_both_ways
    distinct = len(_distinct(arcs[:, 0] * size + arcs[:, 1])) if ordered else len(codes)
    if distinct < len(arcs):
        warn(f"merged {len(arcs) - distinct} parallel edge(s)")
    edges = np.column_stack(np.divmod(codes, size))
    if weights is None and not directed:
        return Network(ids, edges)
    table, given = np.zeros((len(codes), 2)), np.ones(len(arcs)) if weights is None else weights
    place = np.searchsorted(codes, own_codes), (arcs[:, 0] < arcs[:, 1]) * int(directed)
    table[place] = given
    if not (alike := np.isclose(table[place], given, rtol=1e-9, atol=0)).all():
        one, other = (ids[i] for i in arcs[~alike][0])
        cure = "" if directed else ", or set directed = true under [graph] for one each way"
        raise InputError(f"the link of {one!r} and {other!r} has two weights; keep one{cure}")
    if not directed:
        table[:, 1] = table[:, 0]
    return Network(ids, edges, None if (table == 1).all() else table[None], directed)


def switching(phases: list[Network], durations: list[float]) -> Network:
    """Return the graph in which some graphs of the same agents take turns."""
    size = len(phases[0].ids)
    own_codes = [phase.edges[:, 0] * size + phase.edges[:, 1] for phase in phases]
    codes = _distinct(np.concatenate(own_codes))
    weights = np.zeros((len(phases), len(codes), 2))
    for table, phase, own in zip(weights, phases, own_codes, strict=True):
        table[np.searchsorted(codes, own)] = 1 if phase.weights is None else phase.weights[0]
    edges = np.column_stack(np.divmod(codes, size))
    return Network(phases[0].ids, edges, weights, phases[0].directed, tuple(durations))


def edge_lists(network: Network) -> list[list[list[Any]]]:
    """Return each phase's edges, as a scenario file would give them."""
    ids, pairs = network.ids, network.edges.tolist()
    if network.weights is None and not network.directed:
        return [[[ids[i], ids[j]] for i, j in pairs]]
    lists = []
    for table in np.ones((1, len(pairs), 2)) if network.weights is None else network.weights:
        arcs = [(i, j, w) for (i, j), w in zip(pairs, table[:, 1].tolist(), strict=True)]
        if network.directed:
            arcs += [(j, i, w) for (i, j), w in zip(pairs, table[:, 0].tolist(), strict=True)]
        lists.append([[ids[i], ids[j], *[w] * (w != 1)] for i, j, w in arcs if w])
    return lists


def _distinct(codes: Ints) -> Ints:
    """As `np.unique`, which would load numpy.ma on the way to every run."""
    ordered = np.sort(codes)
    return ordered[np.diff(ordered, prepend=-1) > 0]


def one_way(what: str, source: str, target: str) -> InputError:
    return InputError(
        f"{what}: {source!r} → {target!r} has no equal the other way, and links are two-way; "
        "under [graph], set directed = true to keep the directions, or symmetrize = true to link "
        "both ways"
    )


def from_pairs(
    ids: list[str] | None,
    ends: list[str],
    warn: Warn,
    *,
    options: Graph,
    has_arrows: bool = False,
    weights: Floats | None = None,
) -> Network:
    """Make a graph from the ends of its edges, two by two. Without `ids`, those name the agents.

    `has_arrows` says that the source itself calls its edges directed.
    """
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
    if has_arrows and not (options.symmetrize or options.directed):
        lone = ~np.isin(arcs[:, 1] * size + arcs[:, 0], arcs[:, 0] * size + arcs[:, 1])
        if lone.any():
            raise one_way("the graph is directed", *(ids[i] for i in arcs[lone][0]))
    return simplify(
        ids, arcs, warn, listed_both_ways=has_arrows, directed=options.directed, weights=weights
    )


def restricted(network: Network, members: list[int]) -> Network:
    """Return the graph of some whole parts."""
    place = np.full(len(network.ids), -1)
    place[members] = np.arange(len(members))
    edges = place[network.edges]
    kept = edges[:, 0] >= 0
    weights = None if network.weights is None else network.weights[:, kept]
    return replace(
        network, ids=[network.ids[i] for i in members], edges=edges[kept], weights=weights
    )


IGNORED_WEIGHTS = (
    "ignored the weights: each link counts the same; weights = true under [graph] uses them"
)
