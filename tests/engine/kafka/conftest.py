import shutil
import uuid

import pytest

from gridsentry.site.fit_file import write_fit
from tests.support import bundled


@pytest.fixture(scope="session")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("written")
    simulation, plan = bundled()
    simulation.write(folder)
    write_fit(folder / "site/fit.npz", plan.site.fit)
    return folder


@pytest.fixture
def site(written, tmp_path):
    """A fitted site with a name, and so topics, of its own."""
    folder = shutil.copytree(written / "site", tmp_path / "site")
    settings = folder / "site.toml"
    settings.write_text(settings.read_text().replace("attack-kinds", f"t{uuid.uuid4().hex[:8]}"))
    return folder
