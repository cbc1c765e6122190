"""Where the topic catalogue, the schemas and the scenarios are."""

from pathlib import Path

_PACKAGE = Path(__file__).parent


def bundled(folder: str) -> Path:
    """A wheel carries these folders inside the package; a checkout has them at its root."""
    packaged = _PACKAGE / "bundled" / folder
    return packaged if packaged.is_dir() else _PACKAGE.parents[1] / folder
