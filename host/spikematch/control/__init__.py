"""Talk to a running engine, over a local socket that only its user can reach."""

from spikematch.control.client import NoEngineError, arm, disarm, status
from spikematch.control.upload import activate

__all__ = ["NoEngineError", "activate", "arm", "disarm", "status"]
