"""What the user should be told of how the input was understood."""

from dataclasses import dataclass, field
from pathlib import Path

from lqmesh.scenario.network import Warn


@dataclass
class Notes:
    readings: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def about(self, path: Path) -> Warn:
        return lambda warning: self.warnings.append(f"{path}: {warning}")
