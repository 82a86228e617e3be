import math
import os
from pathlib import Path

import pytest
from hypothesis import settings

from binocular_ego.runtime.threads import use_one_blas_thread

use_one_blas_thread()
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def remembered_textures():
    """Painting a room takes longer than rendering a short run in it, and many tests share a seed."""
    from binocular_ego.sim import world

    paint, known = world.make_texture, {}

    def remembered(rng):
        if (key := repr(rng.bit_generator.state)) not in known:
            known[key] = paint(rng), rng.bit_generator.state
        texture, rng.bit_generator.state = known[key]
        return texture.copy()

    world.make_texture = remembered


@pytest.fixture(scope="session")
def shared_data():
    """The public and sample recordings, which are not part of the project."""
    folder = Path(os.environ.get("BINOCULAR_EGO_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the sample data are absent; BINOCULAR_EGO_DATA names their folder")
    return folder


@pytest.fixture(scope="session")
def clip():
    """A second and a half of a small steered head, as messages that a test can alter."""
    from support.clips import Clip, simulation

    return Clip(simulation("lab", "auto", seed=3, duration=1.5))


@pytest.fixture
def cli(capsys, monkeypatch):
    """Runs the command in this process, and gives its exit status, output and error output."""
    from binocular_ego.cli.main import main

    monkeypatch.setattr("binocular_ego.cli.progress._PATIENCE", math.inf)  # The cache may lack a kernel.

    def run(*arguments):
        capsys.readouterr()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def refusal(cli):
    """Runs a command that must fail, and gives its one message."""

    def run(*arguments):
        status, _, message = cli(*arguments)
        assert status not in (0, None)
        assert len(message.strip().splitlines()) == 1, message
        return message

    return run
