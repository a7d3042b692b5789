from contextlib import ExitStack, closing

import pytest

from spikematch.platforms import open_platform


@pytest.fixture
def both(tool):
    """Open the two platforms with the same rules."""
    tool("verilator")
    with ExitStack() as stack:
        yield lambda rules: [
            stack.enter_context(closing(open_platform(name, rules, device)))
            for name, device in (("spp", None), ("hpp", "sim"))
        ]
