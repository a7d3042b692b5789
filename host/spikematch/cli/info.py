"""spikematch info"""

import json
from pathlib import Path
from typing import Any

import click

from spikematch.cli.progress import byte_progress
from spikematch.neuralynx import RawFile, is_raw, read_spikes
from spikematch.neuralynx.summary import summarise_raw, summarise_spikes

ELECTRODES = {1: "single-wire", 2: "stereotrode", 4: "tetrode"}
UNSTATED = "not stated"


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object, with the header.")
def info(file: Path, as_json: bool) -> None:
    """Describe a spike file (NSE, NST, NTT) or a raw recording (NRD)."""
    if is_raw(file):
        raw = RawFile(file)
        with byte_progress(f"Reading {file.name}", raw.size_bytes) as progress:
            facts = summarise_raw(raw, progress)
        header, rows = raw.header, raw_rows(facts)
    else:
        spikes = read_spikes(file)
        facts = summarise_spikes(spikes)
        header, rows = spikes.header, spike_rows(facts)
    if as_json:
        click.echo(json.dumps({**facts, "header": dict(header)}))
        return
    for label, value in {**common_rows(facts), **rows}.items():
        # A header's text must not steer the terminal.
        text = "".join(letter if letter.isprintable() else "?" for letter in str(value))
        click.echo(f"{label:<14}{text}")


def spell(value: Any, unit: str = "") -> str:
    if value is None:
        return UNSTATED
    values = value if isinstance(value, tuple) else [value]
    return " ".join(f"{number:g}" for number in values) + unit


def common_rows(facts: dict[str, Any]) -> dict[str, Any]:
    kind = "raw recording" if facts["kind"] == "raw" else f"{ELECTRODES[facts['wires']]} spikes"
    rows = {
        "file": facts["path"],
        "holds": kind,
        "written by": facts["application"] or UNSTATED,
        "records": facts["records"],
        "duration": f"{facts['duration_s']:.3f} s",
        "rate": spell(facts["rate_hz"], " Hz"),
    }
    if facts["records"]:
        rows["timestamps"] = f"{facts['first_timestamp_us']} to {facts['last_timestamp_us']} µs"
    if facts["cut_bytes"]:
        rows["cut short"] = f"{facts['cut_bytes']} bytes of an unfinished last record are left out"
    return rows


def spell_filter(filters: dict[str, Any], side: str) -> str:
    hz, taps = filters[f"{side}_cut_hz"], filters[f"{side}_cut_taps"]
    if hz is None:
        return f"off, or {UNSTATED}"
    return f"{hz:g} Hz" + (f", FIR of {taps} taps" if taps else "")


def spike_rows(facts: dict[str, Any]) -> dict[str, Any]:
    cells = {"unsorted" if cell == "0" else f"cell {cell}": n for cell, n in facts["cells"].items()}
    return {
        "entity": facts["entity"],
        "channels": spell(facts["channels"]),
        "waveform": f"{facts['waveform_samples']} samples, peak at index {facts['peak_index']}",
        "scale": spell(facts["microvolts_per_count"], " µV per count"),
        "inverted": {True: "yes", False: "no", None: UNSTATED}[facts["inverted"]],
        "low cut": spell_filter(facts["filters"], "low"),
        "high cut": spell_filter(facts["filters"], "high"),
        "lag": f"{facts['timestamp_lag_us']} µs behind the raw stream",
        "clipped": f"{facts['clipped']} spikes",
        **{label: f"{count} spikes" for label, count in cells.items()},
    }


def raw_rows(facts: dict[str, Any]) -> dict[str, Any]:
    return {
        "channels": facts["channel_count"],
        "gaps": f"{facts['gaps']} of two samples or more",
        "steps back": f"{facts['steps_back']} (swaps, duplicates or restarts)",
        "bad checks": f"{facts['bad_check_words']} records",
        "junk": f"{facts['junk_bytes']} bytes",
    }
