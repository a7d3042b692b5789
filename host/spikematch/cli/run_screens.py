"""Let a run take screens, without carrying their code until one is asked for."""

import importlib
import threading
from typing import Any

from spikematch.control.server import Request
from spikematch.runs import Run

MODULE = "spikematch.collision.hosting"


def offer_screens(run: Run) -> None:
    # On a thread, since SciPy can take longer to load than the heartbeat may pause.
    loading = threading.Thread(target=importlib.import_module, args=[MODULE], daemon=True)

    def start(request: Request) -> dict[str, Any]:
        if not loading.ident:
            loading.start()
        if loading.is_alive():
            return {"again": True}
        return dict(importlib.import_module(MODULE).ScreenHost(run).start(request))

    run.commands["screen"] = start
