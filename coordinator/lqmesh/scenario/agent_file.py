"""The settings of one agent that is started by hand, from its own file and from flags."""

from pathlib import Path
from typing import Any

from pydantic import Field

from lqmesh.scenario import schema
from lqmesh.scenario.loading import naming, read_toml
from lqmesh.scenario.problems import validate
from lqmesh.scenario.timeline import boundary
from lqmesh_agent.addresses import normalize
from lqmesh_agent.config import NEVER, AgentConfig, Neighbor, Timing
from lqmesh_agent.errors import InputError


class AgentFile(schema.Control):
    id: schema.Id
    listen: str
    state: schema.State
    neighbors: list[str] = Field(default_factory=list)
    speed: schema.Speed = 1.0
    duration: schema.Positive | None = None
    wait: float = Field(Timing.wait, gt=0, lt=1)
    timeout: float = Field(Timing.timeout_s, ge=0.05, le=86400)
    patience: schema.Seconds = Timing.patience_s
    heal: bool = False
    run: str = Field("", max_length=64)


def load_agent(path: Path | None, flags: dict[str, Any]) -> AgentConfig:
    with naming(path or "lqmesh agent"):
        keys = (read_toml(path) if path else {}) | flags
        if "neighbors" in flags:
            keys["neighbors"] = [part for text in flags["neighbors"] for part in text.split(",")]
        required = [name for name, field in AgentFile.model_fields.items() if field.is_required()]
        if path is None and (missing := [f"--{name}" for name in required if name not in keys]):
            raise InputError(f"give {', '.join(missing)}, or a file that holds them")
        return _config(validate(AgentFile, keys))


def _config(file: AgentFile) -> AgentConfig:
    address = normalize(file.listen)
    neighbors = dict.fromkeys(map(normalize, file.neighbors))
    if address in neighbors:
        raise InputError(f"neighbors holds the agent's own address, {address}; remove it")
    last = NEVER if file.duration is None else boundary(file.duration, file.period)
    speed = None if file.speed == "max" else file.speed
    timing = Timing(file.period, speed, last, file.wait, file.timeout, file.patience)
    return AgentConfig(
        *(file.id, address, file.state, file.q, file.r, file.alpha, timing),
        run=file.run,
        neighbors=tuple(map(Neighbor, neighbors)),
        heal=file.heal,
    )
