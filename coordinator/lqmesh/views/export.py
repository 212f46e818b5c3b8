"""A recording as a table: one row for each agent at each boundary."""

import csv
import json
import re
from collections.abc import Iterator
from typing import NamedTuple, TextIO

import numpy as np

from lqmesh.recording.motion import motion
from lqmesh.recording.reader import Recording
from lqmesh.recording.window import Window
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
        self.steered = any(model.kind == "unicycle" for model in models)
        self.value_names = [
            *column_names("x", size),
            *column_names("a", size),
            *column_names("u", self.input_size),
        ]
        self.log_names, self.message_size = recording.log_names(), recording.message_size()
        self.value_names += ["heading"] * self.steered + self.log_names
        self.value_names += column_names("message", self.message_size)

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
            columns += [window.extra("heading")[..., None]] if self.steered else []
            columns.append(self.law_columns(window))
            rows, agents = np.nonzero(~np.isnan(window.states[..., 0]))
            times = np.array([model_time(k, period) for k in window.steps.tolist()])
            ids = [window.agents[column].id for column in agents.tolist()]
            yield Rows(
                window.steps[rows],
                times[rows],
                ids,
                np.concatenate(columns, axis=2)[rows, agents],
            )

    def law_columns(self, window: Window) -> Floats:
        """Return the logged values and then the messages, with NaN where there are none."""
        first, names = window.first_step, {name: i for i, name in enumerate(self.log_names)}
        values = np.full((*window.states.shape[:2], len(names) + self.message_size), np.nan)
        span, column = (first, first + len(values)), window.column
        for step, incarnation, name, value in self._recording.logs(*span) if names else ():
            if incarnation in column and name in names:
                values[step - first, column[incarnation], names[name]] = value
        for step, incarnation, _, data in (
            self._recording.messages(*span) if self.message_size else ()
        ):
            if data and incarnation in column:
                numbers = np.frombuffer(data, "<f8")[: self.message_size]
                values[step - first, column[incarnation], len(names) :][: len(numbers)] = numbers
        return values


def column_names(letter: str, size: int) -> list[str]:
    return [letter] if size == 1 else [f"{letter}{i}" for i in range(1, size + 1)]


def as_text(text: str) -> str:
    """Keep a spreadsheet from running an id as a formula."""
    formula = text.startswith(("=", "+", "-", "@")) and not re.fullmatch(r"-[0-9]+", text)
    return "'" + text if formula else text


def write_csv(recording: Recording, file: TextIO) -> int:
    """Write the rows, and return how many there are."""
    table, writer, count = Table(recording), csv.writer(file, lineterminator="\n"), 0
    writer.writerow(["period", "time", "agent", *map(as_text, table.value_names)])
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
