"""The package as users install it."""

import subprocess
import sys
import sysconfig

import pytest

from lab import ROOT, need


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installation_outside_the_checkout_runs(lab, source):
    def pip(*arguments):
        subprocess.run([sys.executable, "-m", "pip", "-q", *map(str, arguments)], check=True)

    if source == "wheel":
        pip("wheel", "--no-deps", "--no-build-isolation", "-w", lab.folder, ROOT)
        [package] = lab.folder.glob("*.whl")
    else:
        need((ROOT / ".git").exists(), "a git checkout")
        package = f"git+{ROOT.as_uri()}"
    venv = lab.folder / "venv"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    [packages] = venv.glob("lib/*/site-packages")
    pip("wheel", "--no-deps", "--no-build-isolation", "-w", lab.folder / "built", package)
    pip(
        "--python",
        venv / "bin/python",
        "install",
        "--no-deps",
        *(lab.folder / "built").glob("*.whl"),
    )
    # Borrow the dependencies, but not the editable install, which a .pth file there would add.
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    command = [venv / "bin/lqmesh"]
    lab("init", command=command)
    assert "0.666667" in lab("run", "scenario.toml", command=command).stdout
    where = lab(
        "-c", "import lqmesh_agent; print(lqmesh_agent.__file__)", command=[venv / "bin/python"]
    )
    assert where.stdout.startswith(str(venv))
