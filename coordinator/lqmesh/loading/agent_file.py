"""The settings of one agent that is started by hand, from its own file and from flags."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from lqmesh.loading.scenario_file import naming, read_toml
from lqmesh.scenario import schema
from lqmesh.scenario.diagnostics import validate
from lqmesh.scenario.models import Keys, build_model, check_pace
from lqmesh.scenario.scenario import link_channel
from lqmesh_agent import config as told
from lqmesh_agent.config import NEVER, AgentConfig, LinkWeights, Neighbor, Timing, boundary
from lqmesh_agent.errors import InputError
from lqmesh_agent.transport.addresses import normalize
from lqmesh_agent.transport.keys import AGENT, Key

Step = Annotated[int, Field(ge=0, le=NEVER)]


class LinkChange(schema.Table):
    """The weights of both directions from a step on: one number, or one for each phase."""

    period: Step = 0
    hears: schema.State = (1.0,)
    heard: schema.State = (1.0,)


class OwnLink(LinkChange):
    address: str
    windows: list[Annotated[list[Step], Field(min_length=1, max_length=2)]] = Field(
        [[0]], min_length=1
    )
    """Each is [start] or [start, stop], in steps."""
    changes: list[LinkChange] = Field(default_factory=list)


class SenderChannel(schema.LinkChannel):
    sender: schema.Id


class OwnChannel(schema.LinkChannel):
    seed: schema.Seed = 0
    positions: bool = False
    senders: list[SenderChannel] = Field(default_factory=list)


class OwnEvent(schema.Table):
    period: Step
    action: told.EventAction
    duration_s: schema.Seconds = 0.0
    cut_off: list[schema.Id] = Field(default_factory=list)
    weights: schema.Weights = Field(default_factory=lambda: schema.Weights.model_validate({}))


class LinkFaults(schema.Table):
    loss: schema.Chance = 0.0
    duplicate: schema.Chance = 0.0
    delay_s: schema.Seconds = 0.0
    jitter_s: schema.Seconds = 0.0


class Faults(schema.Table):
    seed: schema.Seed = 0
    default: LinkFaults = Field(default_factory=LinkFaults)
    by_sender: dict[str, LinkFaults] = Field(default_factory=dict)


class AgentFile(schema.Control, schema.ModelKeys):
    id: schema.Id
    listen: str
    state: schema.State
    advertise: str | None = None
    key: str | None = None
    insecure: bool = False
    neighbors: list[str] = Field(default_factory=list)
    speed: schema.Speed = 1.0
    duration: schema.Positive | None = None
    wait: float = Field(Timing.wait, gt=0, lt=1)
    timeout: float = Field(Timing.timeout_s, ge=0.05, le=86400)
    patience: schema.Seconds = Timing.patience_s
    heal: bool = False
    run: str = Field("", max_length=64)
    first_period: Step = 0
    links: list[OwnLink] = Field(default_factory=list)
    events: list[OwnEvent] = Field(default_factory=list)
    faults: Faults | None = None
    channel: OwnChannel | None = None
    phases: list[schema.Positive] = Field(default_factory=list)


class OwnSettings(NamedTuple):
    config: AgentConfig
    bind: str
    key: Key | None
    insecure: bool


def load_agent(path: Path | None, flags: dict[str, Any]) -> OwnSettings:
    with naming(path or "lqmesh agent"):
        keys = (read_toml(path) if path else {}) | flags
        required = ("id", "listen", "state", "q", "r", "alpha", "period")
        if path is None and (missing := [f"--{name}" for name in required if name not in keys]):
            raise InputError(f"give {', '.join(missing)}, or a file that holds them")
        if "key" in flags:
            keys["key"] = str(Path(flags["key"]).absolute())
        return own_settings(keys, path.parent if path else Path())


def own_settings(keys: dict[str, Any], folder: Path) -> OwnSettings:
    file = validate(AgentFile, keys)
    key = Key.load(folder / file.key, AGENT) if file.key else None
    return OwnSettings(_config(file, folder), normalize(file.listen), key, file.insecure)


def _config(file: AgentFile, folder: Path) -> AgentConfig:
    address = normalize(file.advertise or file.listen)
    neighbors = {own: Neighbor(own) for own in map(normalize, file.neighbors)}
    neighbors |= {n.address: n for n in (_neighbor(link, len(file.phases)) for link in file.links)}
    last = NEVER if file.duration is None else boundary(file.duration, file.period)
    speed = None if file.speed == "max" else file.speed
    timing = Timing(file.period, speed, last, file.wait, file.timeout, file.patience)
    model = build_model(file.given(), file.state, file.first_period * file.period, folder, "")
    check_pace(model, speed)
    config = AgentConfig(
        *(file.id, address, file.state, model, timing),
        run=file.run,
        neighbors=tuple(neighbors.values()),
        first_step=file.first_period,
        heal=file.heal,
        channel=_channel(file.channel, file.period) if file.channel else None,
        phases=tuple(boundary(seconds, file.period) for seconds in file.phases),
    )
    events = [
        e.model_dump(exclude={"period"}) | {"step": e.period, "weights": e.weights.given_weights()}
        for e in file.events
    ]
    script = {"events": events, **file.model_dump(include={"faults"})}
    return AgentConfig.from_plain(config.to_plain() | script)


def _neighbor(link: OwnLink, phases: int) -> Neighbor:
    changes = sorted((c.period, LinkWeights.of(c.hears, c.heard)) for c in (link, *link.changes))
    for own in (own for _, weights in changes for own in weights):
        if min(own) < 0 or len(own) not in (1, phases):
            raise InputError("hears and heard take a weight from 0 on, or one for each of `phases`")
    schedule = tuple(sorted((window[0], [*window, NEVER][1]) for window in link.windows))
    return Neighbor(normalize(link.address), schedule, tuple(changes))


def _channel(table: OwnChannel, period: float) -> told.Channel:
    by_sender = {own.sender: link_channel(own, period) for own in table.senders}
    ranged = table.positions or any(own.range for own in (table, *table.senders))
    return told.Channel(table.seed, link_channel(table, period), by_sender, ranged)


def _channel_table(channel: told.Channel, period: float) -> dict[str, Any]:
    def table(own: told.LinkChannel) -> dict[str, Any]:
        delay = [own.least_delay * period, own.most_delay * period]
        reach = {"range": own.range} if own.range else {}
        return {"delay": delay, "loss": own.loss, "noise": own.noise} | reach

    senders = [{"sender": sender} | table(own) for sender, own in channel.by_sender.items()]
    shared = {"seed": channel.seed, "positions": channel.positions, "senders": senders}
    return table(channel.default) | shared


def _link_table(neighbor: Neighbor) -> dict[str, Any]:
    windows = [[k for k in window if k < NEVER] for window in neighbor.schedule]
    first, *later = [{"period": k} | own._asdict() for k, own in neighbor.weights] or [{}]
    return (
        {"address": neighbor.address, "windows": windows}
        | first
        | ({"changes": later} if later else {})
    )


def agent_tables(config: AgentConfig, model_keys: Keys) -> dict[str, Any]:
    """Return the contents of a file that `load_agent` reads back as this configuration."""
    timing = config.timing
    tables: dict[str, Any] = {"id": config.id, "run": config.run, "listen": config.address}
    tables["neighbors"] = [n.address for n in config.neighbors if n == Neighbor(n.address)]
    tables["state"] = config.state[0] if len(config.state) == 1 else config.state
    tables |= model_keys | {"period": timing.period}
    tables |= {"speed": timing.speed or "max", "wait": timing.wait, "timeout": timing.timeout_s}
    optional = {
        "duration": timing.last_step < NEVER and timing.last_step * timing.period,
        "heal": config.heal,
        "first_period": config.first_step,
        "links": [_link_table(n) for n in config.neighbors if n != Neighbor(n.address)],
        "events": [
            {"period" if key == "step" else key: value for key, value in asdict(event).items()}
            for event in config.events
        ],
        "channel": config.channel and _channel_table(config.channel, timing.period),
        "phases": [steps * timing.period for steps in config.phases],
        "faults": config.faults and asdict(config.faults),
    }
    return tables | {name: value for name, value in optional.items() if value}
