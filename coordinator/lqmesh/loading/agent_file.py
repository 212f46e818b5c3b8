"""The settings of one agent that is started by hand, from its own file and from flags."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from lqmesh.loading.scenario_file import naming, read_toml
from lqmesh.scenario import schema
from lqmesh.scenario.diagnostics import validate
from lqmesh.scenario.models import Keys, build_model, check_pace
from lqmesh.scenario.timeline import boundary
from lqmesh_agent import config as told
from lqmesh_agent.config import ALWAYS, NEVER, AgentConfig, Neighbor, Timing
from lqmesh_agent.errors import InputError
from lqmesh_agent.transport.addresses import host_and_port, normalize
from lqmesh_agent.transport.keys import AGENT, Key

Step = Annotated[int, Field(ge=0, le=NEVER)]


class ScriptedLink(schema.Table):
    address: str
    windows: list[Annotated[list[Step], Field(min_length=1, max_length=2)]] = Field(min_length=1)
    """Each is [start] or [start, stop], in steps."""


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
    links: list[ScriptedLink] = Field(default_factory=list)
    events: list[OwnEvent] = Field(default_factory=list)
    faults: Faults | None = None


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
    if address.startswith("tcp://") and host_and_port(address)[0] in ("0.0.0.0", "::"):
        raise InputError(f"neighbors cannot dial {address}; add --advertise HOST:PORT")
    windows = dict.fromkeys(map(normalize, file.neighbors), ALWAYS)
    for link in file.links:
        windows[normalize(link.address)] = tuple(
            sorted((w[0], [*w, NEVER][1]) for w in link.windows)
        )
    if address in windows:
        raise InputError(f"neighbors holds the agent's own address, {address}; remove it")
    last = NEVER if file.duration is None else boundary(file.duration, file.period)
    speed = None if file.speed == "max" else file.speed
    timing = Timing(file.period, speed, last, file.wait, file.timeout, file.patience)
    model = build_model(file.given(), file.state, file.first_period * file.period, folder, "")
    check_pace(model, speed)
    config = AgentConfig(
        *(file.id, address, file.state, model, timing),
        run=file.run,
        neighbors=tuple(Neighbor(*item) for item in windows.items()),
        first_step=file.first_period,
        heal=file.heal,
    )
    events = [
        e.model_dump(exclude={"period"}) | {"step": e.period, "weights": e.weights.given_weights()}
        for e in file.events
    ]
    script = {"events": events, **file.model_dump(include={"faults"})}
    return AgentConfig.from_plain(config.to_plain() | script)


def agent_tables(config: AgentConfig, model_keys: Keys) -> dict[str, Any]:
    """Return the contents of a file that `load_agent` reads back as this configuration."""
    timing = config.timing
    tables: dict[str, Any] = {"id": config.id, "run": config.run, "listen": config.address}
    tables["neighbors"] = [n.address for n in config.neighbors if n.schedule == ALWAYS]
    tables["state"] = config.state[0] if len(config.state) == 1 else config.state
    tables |= model_keys | {"period": timing.period}
    tables |= {"speed": timing.speed or "max", "wait": timing.wait, "timeout": timing.timeout_s}
    optional = {
        "duration": timing.last_step < NEVER and timing.last_step * timing.period,
        "heal": config.heal,
        "first_period": config.first_step,
        "links": [
            {"address": n.address, "windows": [[k for k in w if k < NEVER] for w in n.schedule]}
            for n in config.neighbors
            if n.schedule != ALWAYS
        ],
        "events": [
            {"period" if key == "step" else key: value for key, value in asdict(event).items()}
            for event in config.events
        ],
        "faults": config.faults and asdict(config.faults),
    }
    return tables | {name: value for name, value in optional.items() if value}
