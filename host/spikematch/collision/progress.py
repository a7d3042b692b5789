"""How far a live screen has come, for whoever watches it."""

from typing import Any

from spikematch.collision.report import HEADINGS, table_row
from spikematch.collision.screen import Screen
from spikematch.collision.trials import COLLISION, CONTROL, KINDS, LATE, REFRACTORY
from spikematch.collision.verdict import Verdict

MOST_SWEEPS = 10


def describe_progress(screen: Screen, pair: tuple[object, object]) -> dict[str, Any]:
    """A row for each unit and site, and the trials of one of them."""
    chosen = next((each for each in screen.verdicts if (each.unit, each.site) == pair), None)
    return {
        "activity": screen.activity,
        "ended": screen.ended,
        "stimuli": screen.stimuli,
        "verdicts": [
            dict(zip(HEADINGS, table_row(each), strict=True))
            | {"open": (each.unit, each.site) in screen.unfinished}
            for each in screen.verdicts
        ],
        "trials": chosen and _trials(screen, chosen),
    }


def _trials(screen: Screen, verdict: Verdict) -> dict[str, Any]:
    """`stimuli_us` are the newest of each kind, on the amplifier's clock."""
    shift_us, test = screen.logbook.shift_us, verdict.finding.test
    if not test:
        newest = screen.logbook.stimuli[verdict.site][-MOST_SWEEPS:]
        return {"stimuli_us": {"control": [int(each) - shift_us for each in newest]}}
    trials = test.trials
    timed = (trials.kinds >= LATE) & (trials.kinds <= REFRACTORY)
    return {
        "stimuli_us": {
            KINDS[kind]: (
                trials.stimuli_us[trials.kinds == kind][-MOST_SWEEPS:] - shift_us
            ).tolist()
            for kind in (CONTROL, COLLISION, LATE)
        },
        "latency_us": float(max(test.response.peaks_us)),
        "window_us": list(map(int, test.response.window_us(wide=False))),
        "boundary_us": verdict.boundary_us,
        "delays_us": trials.delays_us[timed].tolist(),
        "responded": trials.responded[timed].tolist(),
        "kinds": [KINDS[kind] for kind in trials.kinds[timed]],
    }
