import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from hypothesis import settings

from lab import Lab, eventually

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def lab(tmp_path):
    """Fail a test that leaves a process or a runtime file behind."""
    lab = Lab(tmp_path, Path(tempfile.mkdtemp(prefix="lab-")))
    try:
        yield lab
        with suppress(AssertionError):
            eventually(lambda: not lab.processes(), 10)
        assert [process.cmdline() for process in lab.processes()] == []
        assert lab.litter() == []
    finally:
        for process in lab.processes():
            with suppress(psutil.Error):
                process.kill()
        for process in lab.started:
            with process:
                process.kill()
        shutil.rmtree(lab.runtime)
