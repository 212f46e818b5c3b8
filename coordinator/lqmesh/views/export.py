"""A recording as a table: one row for each agent at each boundary."""

import csv
import re
from typing import TextIO

import numpy as np

from lqmesh.recording.motion import motion
from lqmesh.recording.reader import Recording

ROWS_AT_ONCE = 1 << 16


def column_names(letter: str, size: int) -> list[str]:
    return [letter] if size == 1 else [f"{letter}{i}" for i in range(1, size + 1)]


def model_time(period_index: int, period: float) -> float:
    """Return kT without its round-off, so that 3 × 0.1 reads 0.3."""
    return float(f"{period_index * period:.15g}")


def as_text(agent_id: str) -> str:
    """Keep a spreadsheet from running an id as a formula."""
    formula = agent_id.startswith(("=", "+", "-", "@")) and not re.fullmatch(r"-[0-9]+", agent_id)
    return "'" + agent_id if formula else agent_id


def write_csv(recording: Recording, file: TextIO) -> int:
    """Write the rows, and return how many there are."""
    size, period, count = recording.state_size, recording.period, 0
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(["period", "time", "agent", *(n for c in "xau" for n in column_names(c, size))])
    for window in recording.windows(values=ROWS_AT_ONCE):
        ids = [as_text(agent.id) for agent in window.agents]
        inputs = motion(window, np.zeros(1))[1][:, 0] + 0.0  # adding zero turns −0 into 0
        table = np.concatenate([window.states, window.references, inputs], axis=2)
        for k, rows in zip(window.periods.tolist(), table.tolist(), strict=True):
            time = model_time(k, period)
            for agent_id, values in zip(ids, rows, strict=True):
                if values[0] == values[0]:
                    writer.writerow([k, time, agent_id, *(v if v == v else "" for v in values)])
                    count += 1
    return count
