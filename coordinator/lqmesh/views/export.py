"""A recording as a table: one row for each agent at each boundary."""

import csv
import json
import re
from collections.abc import Iterator
from typing import NamedTuple, TextIO

import numpy as np

from lqmesh.recording.motion import headings, motion
from lqmesh.recording.reader import Recording
from lqmesh.util.wording import model_time
from lqmesh_agent.arrays import Floats, Ints
from lqmesh_agent.model import Model

ROWS_AT_ONCE = 1 << 16


class Rows(NamedTuple):
    steps: Ints
    times: Floats
    agents: list[str]
    values: Floats


class Table:
    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        size = recording.state_size
        models = {Model.from_plain(agent.about["model"]) for agent in recording.agents()}
        self.input_size = max((model.input_size(size) for model in models), default=size)
        self._steered = any(model.kind == "unicycle" for model in models)
        self.value_names = [
            *column_names("x", size),
            *column_names("a", size),
            *column_names("u", self.input_size),
        ]
        self.value_names += ["heading"] * self._steered

    def batches(self, steps: range | None = None) -> Iterator[Rows]:
        period = self._recording.period
        for window in self._recording.windows(steps, ROWS_AT_ONCE):
            inputs = motion(window, np.zeros(1))[1][:, :, 0] + 0.0  # adding zero turns −0 into 0
            padding = (0, 0), (0, 0), (0, self.input_size - inputs.shape[2])
            columns = [
                window.states,
                window.references,
                np.pad(inputs, padding, constant_values=np.nan),
            ]
            columns += [headings(window)[..., None]] if self._steered else []
            rows, agents = np.nonzero(~np.isnan(window.states[..., 0]))
            times = np.array([model_time(k, period) for k in window.steps.tolist()])
            ids = [window.agents[column].id for column in agents.tolist()]
            yield Rows(
                window.steps[rows],
                times[rows],
                ids,
                np.concatenate(columns, axis=2)[rows, agents],
            )


def column_names(letter: str, size: int) -> list[str]:
    return [letter] if size == 1 else [f"{letter}{i}" for i in range(1, size + 1)]


def as_text(text: str) -> str:
    """Keep a spreadsheet from running an id as a formula."""
    formula = text.startswith(("=", "+", "-", "@")) and not re.fullmatch(r"-[0-9]+", text)
    return "'" + text if formula else text


def write_csv(recording: Recording, file: TextIO) -> int:
    """Write the rows, and return how many there are."""
    table, writer, count = Table(recording), csv.writer(file, lineterminator="\n"), 0
    writer.writerow(["period", "time", "agent", *table.value_names])
    for steps, times, agents, values in table.batches():
        cells = np.where(np.isnan(values), None, values).T.tolist()  # type: ignore[call-overload]
        writer.writerows(
            zip(steps.tolist(), times.tolist(), map(as_text, agents), *cells, strict=True)
        )
        count += len(agents)
    return count


def write_events(recording: Recording, file: TextIO) -> int:
    writer = csv.writer(file, lineterminator="\n")
    period = recording.period
    events = recording.events()
    writer.writerow(["period", "time", "agent", "kind", "peer", "cause", "detail"])
    for k, agent, kind, detail in events:
        texts = (
            agent or "",
            kind,
            detail.get("peer", ""),
            detail.get("cause", ""),
            json.dumps(detail),
        )
        writer.writerow([k, model_time(k, period), *map(as_text, texts)])
    return len(events)
