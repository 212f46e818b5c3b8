"""One seeded schedule of faults against the real protocol core, and what must hold under it."""

import itertools
import math

import networkx as nx

from lqmesh_agent.config import PLAIN, LinkFaults, LinkWeights, Neighbor, Timing
from lqmesh_agent.links.buffer import MAX_SAMPLES
from lqmesh_agent.links.lifecycle import Phase
from virtual_network import MAX_BURST, Network

PERIOD = 1.0
TIMEOUT_S = 1.0
STORM_S = 4.0
SETTLE_S = 2.0
DEADLINE_S = 120.0
LOW, HIGH = -5.0, 5.0


class Chaos:
    def __init__(self, seed):
        self.network = network = Network(seed, scheme=("ipc", "tcp")[seed % 2], drift=5e-4)
        self.rng = rng = network.rng
        speed = rng.choice([None, None, 4.0, 20.0])
        self.timing = Timing(PERIOD, speed, timeout_s=TIMEOUT_S, patience_s=2 * TIMEOUT_S)
        self.weighted = seed % 3 == 2
        self.heal = rng.random() < 0.3
        self.low, self.high = math.inf, -math.inf
        self.periods = {}
        self.names = (f"n{i}" for i in itertools.count())
        network.after_each_call = self.check_safety
        size = rng.randint(3, 6)
        graph = nx.gnp_random_graph(size, 0.25, seed)
        graph.add_edges_from((i, rng.randrange(i)) for i in range(1, size))
        weights = {edge: self.link_weights() for edge in graph.edges}
        weights |= {(b, a): own.reversed for (a, b), own in weights.items()}
        first = {}
        for i in rng.sample(list(graph), size):
            # In a quarter of the seeds, the agents start one by one, some of them too late.
            network.run(rng.uniform(0, TIMEOUT_S) * (seed % 8 > 5))
            first[i] = self.spawn(str(i), [self.neighbor(str(j), weights[i, j]) for j in graph[i]])
        self.promised = [(first[a], first[b]) for a, b in graph.edges]
        """Links that must be up at the end if both their processes live."""

    def link_weights(self):
        """In a third of the seeds, links have weights, and half of those are one-way."""
        if not self.weighted:
            return PLAIN
        both = [[self.rng.uniform(0.5, 2)], [self.rng.choice([0, 1.5])]]
        return LinkWeights.of(*self.rng.sample(both, 2))

    def neighbor(self, name, weights):
        return Neighbor(self.network.address(name), weights=((0, weights),))

    def spawn(self, agent_id, neighbors, name=None):
        state = self.rng.uniform(LOW, HIGH)
        self.low, self.high = min(self.low, state), max(self.high, state)
        return self.network.spawn(
            agent_id, state, neighbors, self.timing, name=name, heal=self.heal
        )

    def run(self):
        network, rng = self.network, self.rng
        network.run(0.1)
        network.set_faults(
            LinkFaults(rng.uniform(0, 0.3), rng.uniform(0, 0.2), 0.0, rng.uniform(0, 0.06))
        )
        faults = [self.partition, self.pause, self.crash, self.restart, self.join, self.reset]
        faults += [self.leave, self.rewire, self.change_address]
        for _ in range(rng.randint(1, 6)):
            network.at(
                network.now_s + rng.uniform(0, STORM_S),
                lambda: len(network.alive) > 1 and rng.choice(faults)(),
            )
        network.run(STORM_S)
        network.set_faults(LinkFaults())
        network.blocked.clear()
        network.run(max(0.0, *(p.paused_until_s - network.now_s for p in network.processes)))
        network.run(SETTLE_S)
        self.deadline_s, self.spread = network.now_s + DEADLINE_S, HIGH - LOW
        while (complaint := self.unhealed()) and network.now_s < self.deadline_s:
            network.run(0.5)
        assert not complaint, complaint
        before = {process: process.node.clock.step for process in network.alive}
        network.run(DEADLINE_S, until=lambda: self.all_stepped(before))
        assert self.all_stepped(before), "an agent has stalled"
        self.check_rows()

    @staticmethod
    def all_stepped(before):
        return all(not p.alive or p.node.clock.step > k for p, k in before.items())

    # Faults

    def someone(self):
        return self.rng.choice(self.network.alive)

    def partition(self):
        ids = sorted({process.config.id for process in self.network.alive})
        side = set(self.rng.sample(ids, self.rng.randint(1, max(1, len(ids) - 1))))
        pairs = {(a, b) for a in side for b in ids if b not in side}
        if self.rng.random() < 0.6:
            pairs |= {(b, a) for a, b in pairs}
        self.network.blocked |= pairs
        lifted_s = self.network.now_s + self.rng.uniform(0.1, 3 * TIMEOUT_S)
        self.network.at(lifted_s, self.network.blocked.difference_update, pairs)

    def pause(self):
        self.network.pause(self.someone(), self.rng.uniform(0.1, 3 * TIMEOUT_S))

    def crash(self):
        self.network.crash(self.someone())

    def leave(self):
        self.network.call(self.someone(), "leave")

    def restart(self):
        old = self.someone()
        self.network.crash(old)
        same_address = old.config.address.split("://")[1]
        self.join(old.config.id, self.rng.choice([same_address, next(self.names)]))

    def join(self, agent_id=None, name=None):
        name = name or next(self.names)
        alive = self.network.alive
        hosts = self.rng.sample(alive, self.rng.randint(1, min(3, len(alive))))
        new = self.spawn(
            agent_id or name,
            [self.neighbor(p.config.address.split("://")[1], self.link_weights()) for p in hosts],
            name,
        )
        self.promised += [(new, host) for host in hosts]

    def reset(self):
        process = self.someone()
        if process.dialled and self.network.scheme == "tcp":
            self.network.reset(process, self.rng.choice(sorted(process.dialled)))

    def change_address(self):
        if self.network.scheme == "tcp":
            self.network.change_address(self.someone())

    def rewire(self):
        pair = self.rng.sample(self.network.alive, 2)
        verb = self.rng.choice(["link", "unlink"])
        self.promised = [link for link in self.promised if set(link) != set(pair)]
        (hears,), (heard,) = self.link_weights() if verb == "link" else ((0.0,), (0.0,))
        self.network.call(pair[0], "link", pair[1].config.address, hears, heard)
        self.network.call(pair[1], "link", pair[0].config.address, heard, hears)

    # What must hold

    def check_safety(self, process):
        node = process.node
        assert self.low - 1e-12 <= process.dynamics.state <= self.high + 1e-12, (
            "a state left the range"
        )
        assert node.clock.step >= self.periods.get(process, 0), "a period went back"
        self.periods[process] = node.clock.step
        sent_s = process.sent_s
        assert len(sent_s) < MAX_BURST or sent_s[-1] - sent_s[0] > 0.1, "a storm of messages"
        assert len(node.neighborhood.links) <= len(self.network.processes) + 6, "links pile up"
        for link in node.neighborhood.links.values():
            assert len(link.buffer.samples) <= MAX_SAMPLES + 1, "samples pile up"

    def unhealed(self):
        alive = {process.hello.incarnation: process for process in self.network.alive}
        graph = nx.empty_graph(alive.values(), nx.DiGraph)
        for process in alive.values():
            for link in process.node.active.in_use:
                peer = alive.get(link.peer.incarnation)
                if peer is None:
                    return f"{process.config.id} still uses the dead {link.peer.name}"
                graph.add_edge(process, peer, link=link)
            for link in process.node.neighborhood.links.values():
                if link.life.phase is Phase.OFFERED:
                    return f"{process.config.id} is stuck in a handshake with {link.peer.name}"
        for one, other, link in graph.edges(data="link"):
            if not graph.has_edge(other, one):
                return f"{one.config.id} uses {other.config.id}, but not the reverse"
            if link.life.start != graph[other][one]["link"].life.start:
                return f"the ends of {one.config.id}-{other.config.id} started apart"
        for one, other in self.promised:
            if one.alive and other.alive and not graph.has_edge(one, other):
                return f"{one.config.id} and {other.config.id} are not linked again"
        hearing = nx.empty_graph(graph, nx.DiGraph)
        hearing.add_edges_from(
            (one, other)
            for one, other, link in graph.edges(data="link")
            if link.weighting.at(one.node.clock.step).hears[0]
        )
        for part in nx.weakly_connected_components(hearing):
            if nx.number_attracting_components(hearing.subgraph(part)) > 1:
                continue  # groups that hear nobody else need not agree
            states = [process.dynamics.state for process in part]
            if (spread := max(states) - min(states)) > 1e-3:
                if spread < self.spread / 2:
                    # Behind a weak one-way link, agreement is geometric but slow.
                    self.spread, self.deadline_s = spread, self.network.now_s + DEADLINE_S
                return f"{sorted(process.config.id for process in part)} do not agree"
        return None

    def check_rows(self):
        """Recompute each lockstep step from the rows of the neighbors that it names."""
        if self.timing.speed is not None:
            return
        decay = math.exp((0.01 - math.sqrt(0.01**2 + 2)) * PERIOD)
        by_incarnation = {process.hello.incarnation: process for process in self.network.processes}
        for process in self.network.processes:
            for period, state in process.rows.items():
                samples = [by_incarnation[n].rows.get(period) for n in process.used[period]]
                if period + 1 in process.rows:
                    pending = [n for n in process.used[period] if by_incarnation[n].alive]
                    assert pending or None not in samples, "a dead agent's sample has no row"
                if period + 1 in process.rows and None not in samples:
                    weights = list(process.used[period].values())
                    total = sum(w * x for w, x in zip(weights, samples, strict=True))
                    average = (state + total) / (1 + sum(weights))
                    expected = average + decay * (state - average)
                    assert abs(process.rows[period + 1] - expected) < 1e-12, "a step is wrong"
