"""A cluster's status as a table."""

from typing import Any

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from lqmesh.cli.printing import near, number
from lqmesh_agent.notices import printable


def status_table(status: dict[str, Any]) -> Group:
    agents = status["agents"]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    several_hosts = len({agent["host"] for agent in agents.values()}) > 1
    for name in (
        "agent",
        "pid",
        "",
        "period",
        "state",
        "held",
        "neighbors",
        *["host"] * several_hosts,
    ):
        table.add_column(
            name, justify="right" if name in ("pid", "period", "state", "held") else "left"
        )
    for agent_id, agent in agents.items():
        health = "alive" if agent["responding"] else "silent" if agent["alive"] else "dead"
        held = agent["counts"].get("held_samples", 0) if agent["responding"] else None
        cells = [
            agent_id,
            agent["pid"],
            health,
            number(agent["period"], 18),
            number(agent["state"]),
        ]
        cells += [number(held, 18), ", ".join(agent["neighbors"]), *[agent["host"]] * several_hosts]
        style = {"alive": "", "silent": "yellow", "dead": "dim"}[health]
        table.add_row(*(Text(printable(str(cell))) for cell in cells), style=style)
    alive = sum(agent["alive"] for agent in agents.values())
    observer = f"recording to {near(status['recording'])}" if status["observer"] else "no observer"
    return Group(Text(f"{status['cluster']}: {alive} alive, {observer}", style="bold"), table)
