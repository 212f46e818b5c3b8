"""The links of a simulation: the channel and weights stages, on arrays."""

import numpy as np

from lqmesh.network import averaging
from lqmesh.network.channel import ChannelArrays, are_near, reaches
from lqmesh.network.graph import Arcs
from lqmesh.scenario.scenario import Scenario
from lqmesh.scenario.timeline import Change
from lqmesh_agent.arrays import Floats
from lqmesh_agent.config import PLAIN, LinkWeights
from lqmesh_agent.control.hearing import Contact, Phases, in_phase, sources_in
from lqmesh_agent.errors import InputError
from lqmesh_agent.model import DIFFUSIVE

MAX_DELAYED_VALUES = 250_000_000


class Links:
    def __init__(self, scenario: Scenario, senders: set[int]) -> None:
        """`senders` are the lives whose laws send messages of their own."""
        self._senders = senders
        lives, size = scenario.timeline.lives, scenario.states.shape[1]
        if (
            2 * len(scenario.timeline.spans) * (1 + size) * scenario.longest_delay
            > MAX_DELAYED_VALUES
        ):
            raise InputError(
                "so long a delay on so many links needs over 2 GB; shorten channel.delay"
            )
        self.diffusive = np.array([model.law == DIFFUSIVE for model in scenario.models])
        self._ids = [life.id for life in lives]
        self._stepped: dict[int, list[Contact]] = {}
        self.phases, self._phase_count = Phases(scenario.phases), max(1, len(scenario.phases))
        self._metropolis = scenario.control.averaging == "metropolis"
        self._channel = ChannelArrays(size) if scenario.channel else None
        self._channels = [scenario.channel_of(i) for i in self._ids] if scenario.channel else []
        self._ranged = any(own.range for own in scenario.link_channels)
        if self._ranged:
            sizes = {model: model.position_size(size) for model in set(scenario.models)}
            self._position_sizes = np.array([sizes[model] for model in scenario.models])

    def rewire(self, change: Change) -> None:
        self.arcs = arcs = Arcs.both_ways(len(change.alive), change.edges)
        self._change = change
        self._causes = {(i, kind, d.get("cause"), d.get("peer")) for i, kind, d in change.events}
        self._weights: dict[tuple[int, int], LinkWeights] = {}
        table = np.ones((self._phase_count, len(change.edges), 2))
        for row, weights in change.weights.items():
            one, other = change.edges[row].tolist()
            self._weights[one, other], self._weights[other, one] = weights, weights.reversed
            table[:, row] = [[in_phase(w, p) for w in weights] for p in range(len(table))]
        self._by_phase = [Arcs.both_ways(arcs.size, change.edges, own) for own in table]
        self._uniform = [averaging.uniform_weights(own, self.diffusive) for own in self._by_phase]
        self._contacts: dict[int, list[Contact]] = {}
        if self._channel:
            self._channel.rewire(
                arcs, list(map(tuple, arcs.pairs.tolist())), self._ids, self._channels
            )
            self._reach = reaches(arcs, self._ids, self._channels)

    def contacts(self, life: int) -> list[Contact]:
        """Return a life's links. A life's incarnation is its index plus 1."""
        if life not in self._contacts:
            sources = self.arcs.sources[self.arcs.heard_by(life)].tolist()
            self._contacts[life] = [
                Contact(
                    self._ids[j], j + 1, self._weights.get((life, j), PLAIN), j in self._senders
                )
                for j in sources
            ]
        return self._contacts[life]

    def note_step(self) -> None:
        self._stepped = self._contacts

    def foreseen(self, k: int, life: int) -> list[Contact]:
        """As `ActiveLinks.foreseen`: a neighbor's exit, and healing, count from the next step on."""
        now, change = self.contacts(life), self._change
        if change.step != k:
            return now
        ended = [c for c in self._stepped.get(life, []) if not change.alive[c.incarnation - 1]]
        kept = [c for c in now if (life, "linked", "healed", c.id) not in self._causes]
        return kept + [c for c in ended if (life, "unlinked", "script", c.id) not in self._causes]

    def listeners(self, k: int, lives: list[int]) -> list[int]:
        """Count who will hear each one's message of this step, where no link has a range."""
        phase = self.phases.at(k)
        if self._change.step == k:
            return [sources_in(phase, self.foreseen(k, i)).listeners for i in lives]
        arcs = self._by_phase[phase]
        return list(
            np.bincount(arcs.sources[arcs.weights > 0], minlength=arcs.size)[lives].tolist()
        )

    def linked_pairs(self, states: Floats) -> np.ndarray:
        """Return the arcs that are in range, and that have a weight in some phase."""
        weighted = np.any([arcs.weights > 0 for arcs in self._by_phase], axis=0)
        pairs: np.ndarray = self.arcs.pairs[weighted & self.near(states)]
        return pairs

    def near(self, states: Floats) -> np.ndarray:
        """Say which arcs are in range."""
        arcs = self.arcs
        if not self._ranged:
            return np.ones(len(arcs), bool)
        sizes = self._position_sizes[arcs.listeners]
        return are_near(states[arcs.listeners], states[arcs.sources], sizes, self._reach)

    def pulls(
        self,
        step: int,
        states: Floats,
        aligned: Floats,
        degrees: Floats,
        messages: dict[int, tuple[int, list[float]]],
    ) -> Floats:
        """Return Σ wᵢⱼ·(x̃ⱼ − xᵢ) for each agent, or NaN where a message has another length than x.

        `messages` is as in `Outcomes`.
        """
        arcs, phase = self.arcs, self.phases.at(step)
        sent, steps, weights = aligned, np.full(len(states), step), self._uniform[phase]
        if messages:
            sent = aligned.copy()
            for i, (sent_step, numbers) in messages.items():
                steps[i], sent[i] = sent_step, numbers if len(numbers) == sent.shape[1] else np.nan
        heard, used = sent.take(arcs.sources, axis=0), steps[arcs.sources] >= 0
        if self._channel:
            heard = self._channel.deliver(step, np.maximum(steps[arcs.sources], 0), heard, used)
        if self._metropolis:
            weights = averaging.metropolis_weights(arcs, degrees, degrees[arcs.sources], used)
        elif self._ranged or messages:
            used &= self.near(states)
            weights = averaging.uniform_weights(self._by_phase[phase], self.diffusive, used)
        return averaging.pull(arcs, weights, aligned, heard)
