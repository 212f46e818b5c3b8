"""The code blocks of the docs, to run as they are written."""

import re
import sys
from pathlib import Path

from lab import ROOT


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def follow(lab, page):
    """Run a page's `sh` blocks in the test's folder, and return what they print."""
    lab.env["PATH"] = f"{Path(sys.executable).parent}:{lab.env['PATH']}"
    (lab.folder / "configs").symlink_to(ROOT / "configs")
    script = "".join(blocks(page, "sh"))
    assert "lqmesh" in script
    return lab("-ec", script, command=["bash"]).stdout
