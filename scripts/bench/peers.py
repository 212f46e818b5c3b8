"""Other tools to race against, in a virtual environment of their own."""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from harness import HERE, ROOT, output

PACKAGES = ["disropt==0.1.9", "openmpi", "mpi4py", "helics==3.6.1"]
PACKAGES += ["robotarium-python-simulator==0.0.0"]
ISOLATED = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
"""Open MPI will not keep to loopback while it sees another interface, so the peers see none."""
MPI_OPTIONS = (
    "--oversubscribe --bind-to none --mca btl self,sm --mca pml ob1 --mca mpi_yield_when_idle 1 "
    "--allow-run-as-root"
)
FOLDER = ROOT / ".peers"


class Peers:
    def __init__(self, folder: Path) -> None:
        self._bin, installed = folder.absolute() / "bin", folder / "installed"
        if not installed.exists() or installed.read_text().split() != PACKAGES:
            subprocess.run([sys.executable, "-m", "venv", folder], check=True)
            subprocess.run([self._bin / "pip", "install", "-qq", *PACKAGES], check=True)
            installed.write_text(" ".join(PACKAGES))

    def run(self, script: str, *arguments: Any, ranks: int = 0) -> Any:
        """Return what a script prints. With `ranks`, it runs as that many MPI processes."""
        mpi = [self._bin / "mpiexec", *MPI_OPTIONS.split(), "-n", ranks] if ranks else []
        program = [self._bin / "python", HERE / script, *arguments]
        return output(*ISOLATED, *mpi, *program, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
