import pytest

import zynq


@pytest.fixture
def board(firmware):
    with zynq.Zynq(firmware) as booted:
        yield booted
