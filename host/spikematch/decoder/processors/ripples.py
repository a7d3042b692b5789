"""Ripples, from the z-score of each channel's envelope and of their mean."""

from dataclasses import replace
from typing import Any

from spikematch.decoder.processors.rule_gates import (
    ANY_POSITION,
    RULE_STATES,
    gate_fields,
    rule_options,
)
from spikematch.decoder.ripple_filters import ringing_samples, spline_filter
from spikematch.decoder.streams import TRAINING
from spikematch.engine.decoding import enum_names
from spikematch.errors import SpikematchError
from spikematch.graph.filters import MAX_TAPS, Filter, load_filter, make_filter, read_filter
from spikematch.graph.layout import Layout
from spikematch.graph.options import Option, choice, flag, number, several, table, text, whole
from spikematch.graph.processor import Inputs, Outputs, Processor
from spikematch.graph.processors.channels import filtered
from spikematch.graph.states import State
from spikematch.graph.streams import EVENT, MULTICHANNEL, DataType, Gauge, Port, Stream, events

CROSSING = DataType("crossing", enum_names("crossing_column", "SM_CROSSED_"))
ENVELOPE = DataType("envelope", enum_names("envelope_column", "SM_CONSENSUS_"))
KINDS = enum_names("ripple_kind", "SM_RIPPLE_")
"""A crossing's `kind` is a place in this."""

CONSENSUS = -1
REPORT_EVERY = 3
LONGEST_STEP_SAMPLES = 1.5
BUSIEST_TRACE_HZ = 16
"""Only for the size of rings."""
DEFAULT_BAND = {"band": ["150", "250"], "order": "2"}
HERTZ, DEVIATIONS = number("Hz", 1e-6, 1e6), number("", -1e3, 1e6)


def _trace_id(typed: Any) -> int:
    if text(typed).strip().lower() == "consensus":
        return CONSENSUS
    return int(whole(0, 2**31 - 1)(typed))


def _taps(typed: Any) -> int:
    if not (count := int(whole(1, MAX_TAPS)(typed))) % 2:
        raise SpikematchError("give an odd number of taps")
    return count


class EnvelopeRippleDetector(Processor):
    """Announce when the ripple band's envelope rises on enough channels, or in their mean."""

    inputs = (Port("lfp", MULTICHANNEL), ANY_POSITION)
    outputs = (Port("events", EVENT), Port("details", CROSSING), Port("envelope", ENVELOPE))
    options = (
        Option("filter", read_filter, None, "By default, 150 to 250 Hz and of order 2."),
        Option("band edges", several(HERTZ, 4, 4), None, "Of a FIR: stop, pass, pass, stop."),
        Option("filter taps", _taps, None, "Of that FIR."),
        Option("smoothing taps", _taps, 15),
        Option("smoothing edges", several(HERTZ, 2, 2), [50.0, 55.0]),
        Option("standard", DEVIATIONS, 3.5),
        Option("conditioning", DEVIATIONS, 3.75),
        Option("content", DEVIATIONS, 4.0),
        Option("end", DEVIATIONS, 0.0),
        Option("longest", whole(1, 2**31, "samples"), 450),
        Option("speed limit", number("", 0, 1e6), 10.0, "In cm/s."),
        Option("frozen", flag, False),
        Option("means", table(_trace_id, number("uV", 0, 1e9)), {}, "By id, or 'consensus'."),
        Option("deviations", table(_trace_id, number("uV", 1e-9, 1e9)), {}),
        Option("warm up", number("s", 0, 86_400), 5.0, "Also the weight of a given mean."),
        Option("level", choice(*KINDS[:-1]), "standard"),
        Option("method", choice("multichannel", "consensus"), "multichannel"),
        Option("channels", whole(1, 1 << 16), 1),
        Option("within", number("ms", 0, 3_600_000), 100.0),
        *rule_options("ripple"),
    )
    states = (
        *RULE_STATES,
        *map(State, KINDS),
        State("longest", 0),
        State("speed limit"),
        State("frozen", False),
        State("channels", 0),
        State("within"),
    )

    def configure(self) -> None:
        given = self.settings
        if bool(given["band edges"]) != bool(given["filter taps"]):
            raise SpikematchError("give both 'band edges' and 'filter taps', or neither")
        if given["band edges"] and given["filter"]:
            raise SpikematchError("give either 'filter' or 'band edges'")
        if odd := given["means"].keys() ^ given["deviations"].keys():
            raise SpikematchError(f"give {_trace_name(min(odd))} both a mean and a deviation")
        file = given["filter"] and given["filter"]["file"]
        self._filter = load_filter(self.paths.find(file, "filters")) if file else None

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        given, [lfp] = self.settings, inputs["lfp"]
        ids, rate_hz = self._ids(lfp), lfp.rate_hz
        self._warn_if_silent(layout, ids)
        band = self._band(rate_hz)
        smoothing = spline_filter(given["smoothing taps"], given["smoothing edges"], rate_hz)
        passed = filtered(layout, lfp, band)
        [squares] = layout.node("squares", [passed], [replace(passed, wire=None)])
        power = filtered(layout, squares, smoothing)

        settling = ringing_samples(band) + ringing_samples(smoothing)
        warm_up = round(given["warm up"] * rate_hz)
        fields = {
            "gate": gate_fields(self, layout, inputs),
            "traces": [self._trace(each, max(1, warm_up)) for each in (*ids, CONSENSUS)],
            "channels": len(ids),
            "by_consensus": given["method"] == "consensus",
            "level": KINDS.index(given["level"]),
            "report_every": REPORT_EVERY,
            "settling": settling,
            "unsettled": settling if warm_up else 0,
            "warm_up": warm_up,
            "tick_us": (layout.amplifier and layout.amplifier.node.own.get("tick_us")) or 1,
            "longest_step_us": LONGEST_STEP_SAMPLES * 1e6 / rate_hz,
        }
        outputs = [
            events(given["event"]),
            Stream(CROSSING, rate_hz=BUSIEST_TRACE_HZ * (len(ids) + 1)),
            Stream(ENVELOPE, rate_hz=rate_hz / REPORT_EVERY),
        ]
        wired = layout.node("ripples", [power, *inputs["position"]], outputs, fields)
        consensus = {"consensus": ENVELOPE.fields.index("z")}
        layout.gauge(Gauge(wired[-1], "deviations", consensus, [given["level"]]))
        return dict(zip(("events", "details", "envelope"), wired, strict=True))

    def _ids(self, lfp: Stream) -> list[int]:
        ids = list(range(1, lfp.columns + 1) if lfp.about is None else map(int, lfp.about))
        if len(ids) != lfp.columns:
            raise SpikematchError(
                f"its source names {len(ids)} LFP channels for {lfp.columns}; choose some for it"
            )
        if unknown := self.settings["means"].keys() - {*ids, CONSENSUS}:
            raise SpikematchError(
                f"channel {min(unknown)} has a mean, and is not in its input; "
                f"that has {', '.join(map(str, ids[:30]))}"
            )
        return ids

    def _band(self, rate_hz: float) -> Filter:
        given = self.settings
        if given["band edges"]:
            return spline_filter(given["filter taps"], given["band edges"], rate_hz)
        return self._filter or make_filter(given["filter"] or read_filter(DEFAULT_BAND), rate_hz)

    def _trace(self, trace_id: int, weight: int) -> dict[str, float]:
        if (deviation := self.settings["deviations"].get(trace_id)) is None:
            return {"id": trace_id}
        mean, squares = self.settings["means"][trace_id], weight * deviation**2
        seed = {"count": weight, "mean": mean, "squares": squares, "deviation": deviation}
        return {"id": trace_id, **seed}

    def _warn_if_silent(self, layout: Layout, ids: list[int]) -> None:
        given, cells = self.settings, self.cells
        deciding = {CONSENSUS} if given["method"] == "consensus" else set(ids)
        if given["method"] == "multichannel" and cells["channels"].value > len(ids):
            layout.warnings.append(
                f"{self.name} waits for {cells['channels'].value} channels, and has {len(ids)}"
            )
        learns = given["warm up"] or cells["task state"].value == TRAINING
        if (bare := deciding - given["means"].keys()) and (cells["frozen"].value or not learns):
            layout.warnings.append(
                f"{self.name} finds nothing in {_trace_name(min(bare))} until it may learn; "
                "give that a mean and a deviation"
            )


def _trace_name(trace_id: int) -> str:
    return "the consensus" if trace_id == CONSENSUS else f"channel {trace_id}"
