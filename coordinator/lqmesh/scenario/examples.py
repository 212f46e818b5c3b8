"""The examples that come with lqmesh."""

import re
from pathlib import Path


def _folder() -> Path:
    """A checkout has them in configs/, which a wheel holds inside the package."""
    package = Path(__file__).parents[1]
    return (
        package / "examples" if (package / "examples").is_dir() else package.parents[1] / "configs"
    )


def descriptions() -> dict[str, str]:
    """Return the first sentence of each example's comment, by its name."""
    found = {}
    for path in sorted(_folder().glob("*.toml")):
        comment = path.read_text("utf-8").split("\n\n")[0].replace("\n#", "").removeprefix("# ")
        found[path.stem] = re.split(r"(?<=\.)\s", comment)[0]
    return found


def files_of(name: str) -> tuple[bytes, dict[str, bytes]]:
    """Return an example's scenario, and the Python files that it names."""
    scenario = (_folder() / f"{name}.toml").read_bytes()
    names = set(re.findall(r'"(\w+\.py):', scenario.decode()))
    return scenario, {own: (_folder() / own).read_bytes() for own in sorted(names)}
