"""A recording as arrays in memory, and in the files that hold arrays."""

import json
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lqmesh.recording.format import Event
from lqmesh.recording.reader import Recording
from lqmesh.util.extras import require
from lqmesh.util.wording import model_time
from lqmesh.views.export import Table, column_names
from lqmesh_agent.arrays import Floats, Ints
from lqmesh_agent.errors import InputError

MAX_DENSE_VALUES = 250_000_000


@dataclass(frozen=True)
class Trajectories:
    """Arrays indexed by [boundary, agent, coordinate], with NaN where an agent has no value."""

    ids: list[str]
    periods: Ints
    times: Floats
    x: Floats
    a: Floats
    u: Floats
    heading: Floats | None
    events: list[Event]
    logs: dict[str, Floats] = field(default_factory=dict)
    """What the laws have logged, by name, as [boundary, agent]."""
    messages: Floats | None = None
    """What the laws have sent, with NaN where they sent nothing new."""

    def dataframe(self) -> Any:
        """Return a pandas DataFrame with the rows and columns of the CSV export."""
        rows, agents = np.nonzero(~np.isnan(self.x[..., 0]))
        columns = {
            "period": self.periods[rows],
            "time": self.times[rows],
            "agent": np.array(self.ids, object)[agents],
        }
        for letter in "xau":
            values = getattr(self, letter)[rows, agents]
            columns |= dict(zip(column_names(letter, values.shape[1]), values.T, strict=True))
        if self.heading is not None:
            columns["heading"] = self.heading[rows, agents]
        columns |= {name: values[rows, agents] for name, values in self.logs.items()}
        if self.messages is not None:
            names = column_names("message", self.messages.shape[2])
            columns |= dict(zip(names, self.messages[rows, agents].T, strict=True))
        return require("pandas", "tables").DataFrame(columns)


def read(path: str | Path) -> Trajectories:
    """Read a whole recording, finished or not."""
    with Recording(path) as recording:
        return trajectories(recording)


def trajectories(recording: Recording) -> Trajectories:
    extent, table, size = recording.extent(), Table(recording), recording.state_size
    column = {
        agent_id: i for i, agent_id in enumerate(dict.fromkeys(a.id for a in recording.agents()))
    }
    if len(extent) * len(column) * len(table.value_names) > MAX_DENSE_VALUES:
        raise InputError(
            f"{recording.path} is too large for arrays in memory; export CSV or Parquet"
        )
    values = np.full((len(extent), len(column), len(table.value_names)), np.nan)
    for rows in table.batches(extent):
        values[rows.steps - extent.start, [column[agent_id] for agent_id in rows.agents]] = (
            rows.values
        )
    x, a, u, rest = np.split(values, [size, 2 * size, 2 * size + table.input_size], axis=2)
    period = recording.period
    times = np.array([model_time(k, period) for k in extent])
    heading = rest[..., 0] if table.steered else None
    logs = {name: rest[..., table.steered + i] for i, name in enumerate(table.log_names)}
    messages = rest[..., -table.message_size :] if table.message_size else None
    return Trajectories(
        list(column), np.array(extent), times, x, a, u, heading, recording.events(), logs, messages
    )


def write_arrays(recording: Recording, path: Path) -> None:
    """Write a .npz or a .mat file."""
    found = trajectories(recording)
    arrays: dict[str, Any] = {
        "period": found.periods,
        "time": found.times,
        "x": found.x,
        "a": found.a,
        "u": found.u,
    }
    arrays |= {} if found.heading is None else {"heading": found.heading}
    arrays |= found.logs | ({} if found.messages is None else {"message": found.messages})
    arrays["events"] = json.dumps([event._asdict() for event in found.events])
    with path.open("wb") as file:
        if path.suffix.lower() == ".npz":
            with zipfile.ZipFile(file, "w") as archive:  # `savez` would take a value named "file"
                for name, values in ({"ids": found.ids} | arrays).items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, np.asarray(values))
        else:
            import scipy.io

            stream: Any = file
            scipy.io.savemat(
                stream, arrays | {"ids": np.array(found.ids, object)}, oned_as="column"
            )


def write_parquet(recording: Recording, path: Path) -> None:
    arrow = require("pyarrow", "tables")
    parquet = require("pyarrow.parquet", "tables")
    table = Table(recording)
    kinds = {"period": "int64", "time": "float64", "agent": "string"} | dict.fromkeys(
        table.value_names, "float64"
    )
    with parquet.ParquetWriter(path, arrow.schema(kinds)) as writer:
        for steps, times, agents, values in table.batches():
            columns = [
                steps,
                times,
                agents,
                *(arrow.array(column, from_pandas=True) for column in values.T),
            ]
            writer.write_table(arrow.table(columns, schema=writer.schema))
