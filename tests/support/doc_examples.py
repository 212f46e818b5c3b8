"""The code blocks of the docs, to run as they are written."""

import re
import sys
from pathlib import Path

from sandbox import ROOT


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def follow(sandbox, page):
    """Run a page's `sh` blocks in the test's folder, and return what they print."""
    sandbox.env["PATH"] = f"{Path(sys.executable).parent}:{sandbox.env['PATH']}"
    (sandbox.folder / "configs").symlink_to(ROOT / "configs")
    script = "".join(blocks(page, "sh"))
    assert "lqmesh" in script
    return sandbox("-ec", script, command=["bash"]).stdout
