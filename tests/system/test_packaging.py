"""The package as users install it."""

import re
import subprocess
import sys
import sysconfig

import pytest

import doc_examples
from sandbox import ROOT, need


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installation_outside_the_checkout_runs(sandbox, source):
    def pip(*arguments):
        subprocess.run([sys.executable, "-m", "pip", "-q", *map(str, arguments)], check=True)

    if source == "wheel":
        pip("wheel", "--no-deps", "--no-build-isolation", "-w", sandbox.folder, ROOT)
        [package] = sandbox.folder.glob("*.whl")
    else:
        need((ROOT / ".git").exists(), "a git checkout")
        package = f"git+{ROOT.as_uri()}"
    venv = sandbox.folder / "venv"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    [packages] = venv.glob("lib/*/site-packages")
    pip("wheel", "--no-deps", "--no-build-isolation", "-w", sandbox.folder / "built", package)
    pip(
        "--python",
        venv / "bin/python",
        "install",
        "--no-deps",
        *(sandbox.folder / "built").glob("*.whl"),
    )
    # Borrow the dependencies, but not the editable install, which a .pth file there would add.
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    command = [venv / "bin/lqmesh"]
    sandbox("init", command=command)
    assert "0.666667" in sandbox("run", "scenario.toml", command=command).stdout
    assert "push-sum" in sandbox("init", "--list", command=command).stdout
    sandbox("init", "--example", "triggered", command=command)
    if source == "wheel":
        sandbox("simulate", "triggered.toml", "--check", command=command)
        (sandbox.folder / "quiet.py").write_text(
            doc_examples.blocks("docs/tutorial.md", "python")[0]
        )
        sandbox.env["PATH"] = f"{venv}/bin:{sandbox.env['PATH']}"
        printed = sandbox(
            "-ec", "".join(doc_examples.blocks("docs/tutorial.md", "sh")), command=["bash"]
        ).stdout
        sent = {
            int(count.replace(",", ""))
            for count in re.findall(r"^messages +([\d,]+)$", printed, re.M)
        }
        assert len(sent) == 1
        assert sent.pop() < 1800
        assert "yes, 1,800 steps" in printed
        assert (sandbox.folder / "both.png").stat().st_size
    where = sandbox(
        "-c", "import lqmesh_agent; print(lqmesh_agent.__file__)", command=[venv / "bin/python"]
    )
    assert where.stdout.startswith(str(venv))
