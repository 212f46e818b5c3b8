"""Buttons that change the running cluster, through the same API as the commands."""

import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bokeh.layouts import column, row
from bokeh.models.widgets import Button, Div, TextInput

from lqmesh.cluster.live import Cluster
from lqmesh.hosts import registry
from lqmesh.views.markup import element
from lqmesh_agent.errors import InputError, LqmeshError


def cluster_of(path: Path) -> Cluster:
    for entry in registry.entries():
        if (
            entry.template
            and entry.recording
            and Path(entry.recording).resolve() == path.resolve()
            and entry.living()
        ):
            return Cluster(entry)
    raise InputError(f"no running cluster records to {path}, so there is none to control")


class Controls:
    def __init__(self, document: Any, path: Path, selection: Callable[[], list[str]]) -> None:
        self._document = document
        self._path = path
        self._selection = selection
        self._id = TextInput(placeholder="id", width=90, name="new id")
        self._state = TextInput(placeholder="state: 5 or 1,2", width=130, name="new state")
        self._outcome = Div(disable_math=True, name="outcome")
        actions = {
            "Kill": self._kill,
            "Cut link": self._cut,
            "Restore link": self._restore,
            "Spawn beside": self._spawn,
        }
        buttons = [Button(label=label, name=label) for label in actions]
        for button, action in zip(buttons, actions.values(), strict=True):
            button.on_click(lambda action=action: self._perform(action))
        self.layout = column(
            row(*buttons[:3]), row(self._id, self._state, buttons[3]), self._outcome
        )

    def _perform(self, action: Callable[[Cluster, list[str]], str]) -> None:
        """Work on another thread, since a change may take some periods."""
        selected, self._outcome.text = self._selection(), "…"

        def work() -> None:
            try:
                outcome = action(cluster_of(self._path), selected)
            except LqmeshError as error:
                outcome = f"error: {error}"
            self._document.add_next_tick_callback(
                lambda: self._outcome.update(text=element("span", outcome))
            )

        threading.Thread(target=work, daemon=True).start()

    def _kill(self, cluster: Cluster, selected: list[str]) -> str:
        if not selected:
            raise InputError("select the agents to kill")
        for agent_id in selected:
            cluster.kill(agent_id)
        return f"Killed {', '.join(selected)}."

    def _cut(self, cluster: Cluster, selected: list[str]) -> str:
        cluster.unlink(*_pair(selected))
        return "Cut the link between {} and {}.".format(*selected)

    def _restore(self, cluster: Cluster, selected: list[str]) -> str:
        cluster.link(*_pair(selected))
        return "Linked {} and {}.".format(*selected)

    def _spawn(self, cluster: Cluster, selected: list[str]) -> str:
        agent_id = self._id.value
        try:
            state = [float(part) for part in self._state.value.split(",")]
        except ValueError:
            raise InputError("give the newcomer's state, as in 5 or 1,2") from None
        if not selected:
            raise InputError("select the newcomer's neighbors")
        cluster.spawn(agent_id, state, selected)
        return f"Agent {agent_id} has joined."


def _pair(selected: list[str]) -> tuple[str, str]:
    if len(selected) != 2:
        raise InputError("select the link's two ends; Shift adds to the selection")
    return selected[0], selected[1]
