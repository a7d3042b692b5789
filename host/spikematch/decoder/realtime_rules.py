"""What RealtimeDecoder's YAML would trigger, as our events and outputs."""

from typing import Any

from spikematch.decoder.processors.ripples import DEFAULT_BAND
from spikematch.decoder.realtime_config import Config
from spikematch.graph.mistakes import as_list
from spikematch.graph.options import choice, flag, number, several, text, whole

TIP_BINS = 5
ARM_FUNCTIONS = {1: 14, 2: 6}
RIPPLE_FUNCTION, HEAD_FUNCTION = 22, 21
REPLAY, RIPPLES, HEAD = (f"stimulation.{each}" for each in ("replay", "ripples", "head_direction"))
WELL = {"well": "stimulation.center_well_loc", "well distance": "stimulation.max_center_well_dist"}
Options = dict[Any, Any]


def rules_and_outputs(config: Config, must_agree: bool) -> tuple[Options, Options]:
    """A rule that is not enabled is kept, so that it is recorded and can be switched on."""
    sends = config.read("stimulation.shortcut_msg_on", flag, False)
    arm = config.read(f"{REPLAY}.target_arm", whole(0, 1000), None)
    _check_what_is_not_done(config, sends, must_agree)
    events: Options = {}
    functions: dict[str, str] = {}
    for name, section, function, options in (
        ("replay", REPLAY, ARM_FUNCTIONS.get(arm), _replay(config, arm)),
        ("ripple", RIPPLES, _ripple_function(config, sends), _ripples(config)),
        ("head", HEAD, HEAD_FUNCTION, _head(config)),
    ):
        enabled = config.read(f"{section}.enabled", flag, False)
        if isinstance(options, dict):
            events |= config.given(name, section, options | {"enabled": str(enabled)})
            functions |= {name: str(function)} if function else {}
        elif enabled:
            raise config.refuse(f"{section}.enabled", f"{section} is enabled, and needs {options}")
    if not sends:
        config.warn(
            "stimulation.shortcut_msg_on", "shortcut_msg_on is not true, so nothing is sent"
        )
    output = config.given("statescript", "stimulation", {"functions": functions})
    return events, output if sends and functions else {}


def _check_what_is_not_done(config: Config, sends: bool, must_agree: bool) -> None:
    lacking = [
        (name, what, "set it to false")
        for name, what in (
            ("stimulation.instructive", "the instructive task"),
            ("stimulation.automatic_threshold_update", "automatic thresholds"),
        )
        if config.read(name, flag, False)
    ]
    if must_agree:
        remedy = "set decoder.decoder_to_message to 1 or 2, or give one decoder all the nTrodes"
        lacking.append(("decoder_assignment", "agreement of two decoders", remedy))
    for name, what, remedy in lacking:
        if sends and config.read(f"{REPLAY}.enabled", flag, False):
            problem = f"{name}: spikematch has no {what.removeprefix('the ')}"
            raise config.refuse(name, f"{problem}, so it would reward other events; {remedy}")
        config.warn(name, f"{name} is ignored: the replay rule runs without {what}")


def _lacks(config: Config, *names: str) -> str:
    return next((name for name in names if config.find(name)[1] is None), "")


def _seconds(config: Config, option: str, name: str) -> Options:
    seconds = config.read(name, number("s", 0), None)
    return {} if seconds is None else config.given(option, name, f"{seconds!r} s")


def _replay(config: Config, arm: int | None) -> Options | str:
    """Each of these three gives a rule's options, or else what it lacks."""
    primary, secondary = (f"{REPLAY}.{each}_arm_threshold" for each in ("primary", "secondary"))
    # Before decoder_to_message, the secondary threshold was a second decoder's, and not arm 2's.
    is_secondary = not _lacks(config, secondary, "decoder.decoder_to_message") and arm == 2
    config.find(primary)
    options = {"type": "remote"} | config.options(
        {
            "method": f"{REPLAY}.method",
            "window": f"{REPLAY}.sliding_window",
            "threshold": secondary if is_secondary else primary,
            "other threshold": f"{REPLAY}.other_arm_threshold",
            "tetrodes": f"{REPLAY}.min_unique_trodes",
            **WELL,
        }
    )
    options.setdefault("window", "5")
    options |= _seconds(config, "lockout", f"{REPLAY}.event_lockout")
    arms = config.read("encoder.position.arm_coords", several(several(whole(0, 10**6), 2, 2)))
    if arm is None or arm not in ARM_FUNCTIONS or arm >= len(arms):
        return "a target_arm of 1 or 2 that is in arm_coords"
    tip = max(1, min(TIP_BINS, arms[arm][1] - arms[arm][0] + 1))
    return _lacks(config, WELL["well"]) or options | {"arm": str(arm), "tip bins": str(tip)}


def _ripples(config: Config) -> Options | str:
    levels = "standard", "conditioning", "content", "end"
    options = (
        {"type": "ripple"}
        | _band(config)
        | config.options(
            {
                **{level: f"ripples.threshold.{level}" for level in levels},
                "smoothing taps": "ripples.smoothing_filter.num_taps",
                "smoothing edges": "ripples.smoothing_filter.band_edges",
                "longest": "ripples.max_ripple_samples",
                "speed limit": "ripples.vel_thresh",
                "frozen": "ripples.freeze_stats",
                "means": "ripples.custom_mean",
                "deviations": "ripples.custom_std",
                "method": f"{RIPPLES}.method",
                "channels": f"{RIPPLES}.num_above_thresh",
            }
        )
    )
    _check_gains(config, "ripples.smoothing_filter.desired", [1, 0])
    level = config.read(f"{RIPPLES}.type", choice("standard", "cond", "content"), "standard")
    options["level"] = "conditioning" if level == "cond" else level
    options |= _seconds(config, "lockout", f"{RIPPLES}.event_lockout")
    options |= _seconds(config, "within", f"{RIPPLES}.suprathreshold_period")
    if not config.read("trode_selection.ripples", as_list, []):
        return "nTrodes in trode_selection.ripples"
    return options


def _ripple_function(config: Config, sends: bool) -> int | None:
    """RealtimeDecoder only logs its multichannel trigger, and a lab's file may count on that."""
    if config.read(f"{RIPPLES}.method", text, "").lower() == "consensus":
        return RIPPLE_FUNCTION
    if sends and config.read(f"{RIPPLES}.enabled", flag, False):
        config.warn(
            f"{RIPPLES}.enabled",
            "multichannel ripples are only recorded, as in RealtimeDecoder; "
            "give them an output in spikematch's own settings",
        )
    return None


def _band(config: Config) -> Options:
    own = "ripples.filter"
    fir = config.options({"filter taps": f"{own}.num_taps", "band edges": f"{own}.band_edges"})
    design = config.options(
        {
            "band": f"{own}.crit_freqs",
            "order": f"{own}.order",
            "type": f"{own}.kwargs.ftype",
            "ripple": f"{own}.kwargs.rp",
            "attenuation": f"{own}.kwargs.rs",
        }
    )
    design |= {key: value for key, value in DEFAULT_BAND.items() if key not in design}
    config.read(f"{own}.kwargs.btype", choice("bandpass", "band"), "")
    _check_gains(config, f"{own}.desired", [0, 1, 1, 0])
    is_fir = config.read(f"{own}.type", choice("iir", "fir"), "iir") == "fir"
    if is_fir and not fir:
        raise config.refuse(f"{own}.type", "a fir filter needs num_taps and band_edges")
    return fir if is_fir else config.given("filter", own, design)


def _check_gains(config: Config, name: str, gains: list[int]) -> None:
    if config.read(name, several(number()), gains) != gains:
        raise config.refuse(name, f"{name} can only be {gains}")


def _head(config: Config) -> Options | str:
    options = {"type": "head direction"} | config.options(
        {
            "wells": f"{HEAD}.well_loc",
            "duration": f"{HEAD}.min_duration",
            "steadiness": f"{HEAD}.within_angle_range",
            "tolerance": f"{HEAD}.well_angle_range",
            "reversed": f"{HEAD}.rotate_180",
            "lockout": f"{HEAD}.event_lockout",
            **WELL,
        }
    )
    return _lacks(config, f"{HEAD}.well_loc", WELL["well"]) or options
