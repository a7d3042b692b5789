"""Any run as an NWB file."""

import uuid
from dataclasses import dataclass
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from spikematch.collision import Criteria, Evidence, judge, read_runs
from spikematch.collision.folder import read_protocol
from spikematch.collision.verdict import verdicts_to_json
from spikematch.config.drafts import drafting
from spikematch.errors import SpikematchError, import_extra
from spikematch.runs.history import History
from spikematch.units import UnitSet

__all__ = ["Subject", "export_nwb"]

VERDICT_COLUMNS = {
    "verdict": "of the collision test",
    "site": "the stimulation site that the verdict is for",
    "reason": "for the verdict",
}
VERDICT_TIMES = {
    "latency": "from the stimulus to the evoked peak, in seconds",
    "jitter": "the latency's standard deviation, in seconds",
    "boundary": "the longest delay that collides, in seconds",
}


@dataclass(frozen=True)
class Subject:
    """NWB asks for these. The defaults claim nothing."""

    subject_id: str = "unknown"
    species: str = "http://purl.obolibrary.org/obo/NCBITaxon_32644"  # unidentified
    sex: str = "U"
    age: str = "P0D/"


def export_nwb(
    run: str | Path, path: str | Path, subject: Subject | None = None, **session: Any
) -> None:
    """Times are seconds from the run's first event. `session` goes to pynwb's NWBFile."""
    pynwb = import_extra("pynwb", "nwb")
    with drafting(Path(path)) as draft:
        file = _described(pynwb, Path(run), subject, session)
        with pynwb.NWBHDF5IO(draft, "w-") as writer:
            writer.write(file)


def _described(pynwb: Any, run: Path, subject: Subject | None, session: dict[str, Any]) -> Any:
    history, protocol, evidence = History(run), read_protocol(run), read_runs(run)
    gaps = evidence.gaps.pairs
    if not any(map(len, evidence.spikes.values())) and not len(evidence.all_stimuli):
        raise SpikematchError(f"{run} has no spike and no stimulus; give another run")
    zero_us = min([int(gaps[0, 1]), *(int(own[0]) for own in evidence.spikes.values() if len(own))])
    file = pynwb.NWBFile(
        session_description=f"spikematch {'collision screen' if protocol else 'run'} {run.name}",
        identifier=str(uuid.uuid4()),
        session_start_time=datetime.fromisoformat(history.summary["started"]),
        experiment_description="Spikes matched in a Digital Lynx stream, and the TTL pulses given.",
        keywords=["spike matching", "closed loop"],
        notes=f"Time 0 is {zero_us} us on the amplifier's clock. Written by spikematch "
        f"{version('spikematch')}, from a {history.summary['mode']} run.",
        stimulus_notes=protocol.strength or None if protocol else None,
        subject=pynwb.file.Subject(description="as given to export", **vars(subject or Subject())),
        **session,
    )
    criteria = protocol.criteria if protocol else None
    _add_units(pynwb, file, history.last_units(), evidence, criteria, zero_us)
    _add_stimuli(pynwb, file, evidence, history, zero_us)
    for start_us, stop_us in gaps[1:-1].clip(zero_us, None):
        if stop_us > start_us:
            file.add_invalid_time_interval((start_us - zero_us) / 1e6, (stop_us - zero_us) / 1e6)
    return file


def _add_units(
    pynwb: Any,
    file: Any,
    units: UnitSet,
    evidence: Evidence,
    criteria: Criteria | None,
    zero_us: int,
) -> None:
    device = file.create_device(name="Digital Lynx", description="Neuralynx amplifier")
    wires: dict[str, tuple[Any, list[int]]] = {}
    file.add_electrode_column("channel", "place in the amplifier's packet, from 0")
    for index, site in enumerate(units.sites):
        group = file.create_electrode_group(
            f"{index}-{site.name}".replace("/", "_").replace(":", "_"), "a site", "unknown", device
        )
        first = len(file.electrodes)
        for channel in site.channels:
            file.add_electrode(group=group, location="unknown", channel=channel)
        wires |= {u.name: (group, list(range(first, len(file.electrodes)))) for u in site.units}
    file.units = pynwb.misc.Units(
        name="units", description="matched spikes, by their peaks", resolution=1 / units.rate_hz
    )
    file.add_unit_column("unit_name", "ENTITY.CELL")
    verdicts = verdicts_to_json(judge(evidence, criteria), criteria)["units"] if criteria else {}
    for name, description in (VERDICT_COLUMNS | VERDICT_TIMES).items() if verdicts else ():
        file.add_unit_column(name, description)
    for name in evidence.spikes:
        more: dict[str, Any] = {}
        if verdict := verdicts.get(name):
            more = {key: verdict[key] for key in VERDICT_COLUMNS}
            more |= {key: np.float64(verdict[f"{key}_us"]) / 1e6 for key in VERDICT_TIMES}
        if wires.keys() >= evidence.spikes.keys():
            more |= {"electrode_group": wires[name][0], "electrodes": wires[name][1]}
        times_s = (np.unique(evidence.all_spikes(name)) - zero_us) / 1e6
        file.add_unit(spike_times=times_s, unit_name=name, **more)


def _add_stimuli(pynwb: Any, file: Any, evidence: Evidence, history: History, zero_us: int) -> None:
    rows = sorted((int(t), site) for site, own in evidence.stimuli.items() for t in own)
    if not rows:
        return
    replayed = history.summary["mode"] == "replay"
    what = "pulses that an armed guard would have given" if replayed else "stimuli"
    table = pynwb.epoch.TimeIntervals(
        name="stimuli", description=f"{what}, with the usual TTL width"
    )
    table.add_column("site", "where, or on which line")
    width_s = history.settings().rules.default.width_us / 1e6
    for time_us, site in rows:
        start_s = (time_us - zero_us) / 1e6
        table.add_row(start_time=start_s, stop_time=start_s + width_s, site=site)
    file.add_time_intervals(table)
