import pytest

from spikematch.rig import Recording, Scene, save_session


@pytest.fixture(scope="session")
def session(tmp_path_factory):
    """A tetrode with three sorted cells and one unsorted, as Cheetah would have saved it."""
    scene = Scene.random(1, electrodes=1, wires=4, neurons=3)
    return save_session(Recording(scene, 10_000_000), tmp_path_factory.mktemp("rig") / "session")
