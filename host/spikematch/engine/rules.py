"""What the guard is told. It is declared in `config.guard`."""

from spikematch.config.guard import *  # noqa: F403
