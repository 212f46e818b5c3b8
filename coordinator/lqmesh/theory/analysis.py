"""Predict a scenario without running it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lqmesh.network.agreement import disagreement
from lqmesh.network.costs import COSTS
from lqmesh.scenario.scenario import Scenario
from lqmesh.theory import centralized, integrators, linear
from lqmesh.theory.centralized import Optimum
from lqmesh.theory.component import DENSE_AGENTS, Component, components
from lqmesh.theory.cycle import DENSE_STATES, IntegratorCycle
from lqmesh.theory.integrators import IntegratorNetwork
from lqmesh.util.wording import model_time
from lqmesh_agent.arrays import plain
from lqmesh_agent.control.laws import gains_of
from lqmesh_agent.model import DIFFUSIVE, LQ, Model, State


@dataclass
class Cost:
    optimal_gain: float | None = None
    optimal_cost: float | None = None
    protocol_cost: float | None = None
    ratio: float | None = None
    """Below 1 is no error: the protocol is not of the form −γLx."""
    case: str | None = None


@dataclass
class Prediction:
    """What is unknown, infinite or left out is None."""

    agents: int
    edges: int
    outcome: str | None = None
    """ "agree", "rest at the origin", "stay apart" or "diverge"."""
    consensus_value: State | None = None
    contraction: float | None = None
    periods_to_consensus: int | None = None
    time_to_consensus: float | None = None
    costs: dict[str, Cost] = field(default_factory=lambda: {name: Cost() for name in COSTS})
    spectrum_G: list[float] | None = None
    spectrum_Gamma: list[float] | None = None
    shares: dict[str, float] | None = None
    """Each agent's share in the agreed value."""
    roots: list[list[str]] = field(default_factory=list)
    """The groups that hear nobody else. With several, the agents agree only by chance."""


@dataclass
class PartPrediction(Prediction):
    ids: list[str] = field(default_factory=list)


@dataclass
class Analysis(Prediction):
    components: int = 1
    gain: float | None = None
    """The gain of integrators that all have the same."""
    K1: list[list[float]] | None = None
    K2: list[list[float]] | None = None
    gains: dict[str, dict[str, Any]] | None = None
    """Each agent's gains, where they differ."""
    parts: list[PartPrediction] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def analyze(scenario: Scenario, *, brief: bool = False) -> Analysis:
    """With `brief`, predict only the outcome, the agreed value and the contraction."""
    network = scenario.network
    analysis = Analysis(len(network.ids), network.edge_count, components=len(network.parts))
    _add_gains(analysis, scenario)
    notes = dict.fromkeys(_caveats(scenario))
    optima: list[dict[str, Optimum]] = []
    unpredictable = _unpredictable(scenario)
    for members, component in zip(network.parts, components(scenario), strict=True):
        part = PartPrediction(
            len(members), len(component.edges), ids=[network.ids[i] for i in members]
        )
        models = set(component.models)
        optima.append({})
        part.roots = [[part.ids[i] for i in group] for group in component.roots]
        if network.directed:
            part.edges = len(component.arcs)
        if unpredictable:
            notes[f"left out: all that depends on {unpredictable}; `lqmesh simulate` has it"] = None
        elif any(model.has_own_law for model in models):
            notes["left out: all that depends on a user's own law"] = None
        elif any(model.kind == "linear" for model in models):
            notes |= dict.fromkeys(_predict_linear(part, component, scenario.run.tolerance))
        elif not component.is_symmetric:
            notes |= dict.fromkeys(_predict_cycle(part, component, scenario.run.tolerance, brief))
        else:
            optima[-1] = {} if brief or component.leaders.any() else centralized.optima(component)
            notes |= dict.fromkeys(
                _predict_integrators(part, component, scenario.run.tolerance, brief)
            )
        for name, optimum in optima[-1].items():
            part.costs[name] = _compared(optimum, part.costs[name].protocol_cost)
        analysis.parts.append(part)
    _combine(analysis, optima, scenario.run.tolerance)
    analysis.notes = list(notes)
    return analysis


def _caveats(scenario: Scenario) -> list[str]:
    models = set(scenario.first_models)
    caveats = {
        "events and faults are left out; `lqmesh simulate` plays the events": scenario.events
        or scenario.faults,
        "input limits are left out, and may slow the run greatly; `lqmesh simulate` has them": any(
            model.input_limit for model in models
        ),
        "the safety stage is left out, and may slow or jam the run; `lqmesh simulate` has it": scenario.safety,
        "real plants are taken to follow their model": any(model.driver for model in models),
    }
    return [text for text, applies in caveats.items() if applies]


def _unpredictable(scenario: Scenario) -> str:
    """Name what makes the network random or not linear."""
    channels = scenario.link_channels
    causes = {
        "the channel's random delay": any(own.least_delay < own.most_delay for own in channels),
        "the channel's loss": any(own.loss for own in channels),
        "the channel's noise": any(own.noise for own in channels),
        "the channel's range": any(own.range for own in channels),
    }
    return ", ".join(cause for cause, applies in causes.items() if applies)


def _add_gains(analysis: Analysis, scenario: Scenario) -> None:
    def gains(model: Model) -> dict[str, Any]:
        return gains_of(model) if model.law == LQ else {}

    known = {model: gains(model) for model in set(scenario.first_models)}
    first, *others = known.values()
    if all(other == first for other in others):
        vars(analysis).update(first)
    else:
        analysis.gains = {
            i: known[m] for i, m in zip(scenario.network.ids, scenario.first_models, strict=True)
        }


def _predict_linear(part: Prediction, component: Component, tolerance: float) -> list[str]:
    if part.agents <= DENSE_AGENTS and component.is_symmetric:
        part.spectrum_G = component.averaging_spectrum().tolist()
    if (verdict := linear.judge(component, tolerance)) is None:
        return ["left out: the outcome of so many linear agents"]
    part.outcome, part.contraction = verdict.outcome, verdict.contraction
    part.consensus_value = None if verdict.value is None else plain(verdict.value)
    return [
        "left out for linear plants: the time to consensus and the costs; `lqmesh simulate` gives both"
    ]


def _predict_cycle(
    part: PartPrediction, component: Component, tolerance: float, brief: bool
) -> list[str]:
    cycle = IntegratorCycle(component)
    notes = [
        "left out: the spectra and the costs. The centralized baseline needs one symmetric "
        "Laplacian, which one-way links, phases and delays do not give; `lqmesh simulate` gives "
        "the realized costs"
    ]
    if cycle.width > DENSE_STATES:
        notes.append(
            f"left out beyond {DENSE_STATES:,} agents times steps of delay: the contraction and the agreed value"
        )
        convex = all(model.law != DIFFUSIVE for model in component.models)
        part.outcome = "agree" if convex and len(part.roots) == 1 else None
    elif cycle.contraction > 1 - linear.MARGIN:
        part.contraction = cycle.contraction
        part.outcome = "diverge" if cycle.contraction > 1 + linear.MARGIN else "stay apart"
    else:
        limit, lost = (
            cycle.shares @ cycle.start[: part.agents],
            cycle.contraction ** sum(cycle.lengths) < 1e-12,
        )
        part.outcome = "agree" if disagreement(limit) <= tolerance else "stay apart"
        if lost and component.phases:
            notes.append("left out: the contraction, since one cycle contracts below round-off")
        elif len(part.roots) == 1 or component.leaders.any():
            part.contraction = cycle.contraction
        if part.outcome == "agree":
            part.consensus_value = plain(limit[0])
            part.shares = dict(zip(part.ids, cycle.shares[0].tolist(), strict=True))
    if any(len(model.waypoints) > 1 for model in component.models):
        return [*notes, "left out behind a moving leader: the time to consensus"]
    if part.outcome == "agree" and not brief:
        part.periods_to_consensus = steps = cycle.steps_to(tolerance)
        part.time_to_consensus = None if steps is None else model_time(steps, component.period)
        notes += ["left out: the time to consensus, which takes too many steps to find"] * (
            steps is None
        )
    return notes


def _predict_integrators(
    part: PartPrediction, component: Component, tolerance: float, brief: bool
) -> list[str]:
    network = IntegratorNetwork(component)
    if network.extreme_rates:
        part.contraction = integrators.contraction(network.extreme_rates)
    if not network.stable:
        part.outcome = "diverge" if (part.contraction or 2) > 1 + linear.MARGIN else "stay apart"
    elif disagreement(network.limit) > tolerance:
        part.outcome = "stay apart"
    else:
        part.outcome, part.consensus_value = "agree", plain(network.limit[0])
        if (shares := network.shares) is not None:
            part.shares = dict(zip(part.ids, shares.tolist(), strict=True))
    if brief:
        return []
    if network.dense:
        part.spectrum_G = component.averaging_spectrum().tolist()
        part.spectrum_Gamma = network.spectrum().tolist()
    if any(len(model.waypoints) > 1 for model in component.models):
        return ["left out behind a moving leader: the time to consensus and the costs"]
    part.periods_to_consensus = periods = network.steps_to(tolerance)
    part.time_to_consensus = None if periods is None else model_time(periods, component.period)
    if network.dense:
        part.costs = {name: Cost(protocol_cost=network.protocol_cost(name)) for name in COSTS}
        return []
    also = ", the time to consensus" * (periods is None) + ", the contraction" * (
        part.contraction is None
    )
    return [
        f"left out beyond {DENSE_AGENTS:,} agents: the spectra{also}, the protocol's costs and the neighborhood optimum"
    ]


def _compared(optimum: Optimum, protocol_cost: float | None) -> Cost:
    ratio = protocol_cost / optimum.cost if protocol_cost is not None and optimum.cost else None
    return Cost(optimum.gain, optimum.cost, protocol_cost, ratio, optimum.case)


def _combine(whole: Analysis, optima: list[dict[str, Optimum]], tolerance: float) -> None:
    """Fill in what holds for the whole graph. One γ serves all its parts."""
    parts = whole.parts

    def each(values: list[Any]) -> list[Any] | None:
        return None if any(value is None for value in values) else values

    values = each([part.consensus_value for part in parts])
    outcomes = {part.outcome for part in parts}
    if values and disagreement(np.array(values).reshape(len(parts), -1)) <= tolerance:
        whole.outcome, whole.consensus_value = parts[0].outcome, values[0]
    elif "diverge" in outcomes or None not in outcomes:
        whole.outcome = "diverge" if "diverge" in outcomes else "stay apart"
    whole.roots = [group for part in parts for group in part.roots]
    whole.shares = parts[0].shares if len(parts) == 1 else None
    for name in "contraction", "periods_to_consensus", "time_to_consensus":
        setattr(
            whole, name, max(each([getattr(part, name) for part in parts]) or [None], default=None)
        )
    for name in "spectrum_G", "spectrum_Gamma":
        spectra = each([getattr(part, name) for part in parts])
        setattr(whole, name, spectra and sorted(np.concatenate(spectra).tolist(), reverse=True))
    for name in COSTS:
        costs = each([part.costs[name].protocol_cost for part in parts])
        terms = each([o.get(name) for o in optima])
        whole.costs[name] = Cost(protocol_cost=sum(costs) if costs else None)
        if terms:
            optimum = Optimum(
                sum(term.state_term for term in terms), sum(term.input_term for term in terms)
            )
            whole.costs[name] = _compared(optimum, whole.costs[name].protocol_cost)
