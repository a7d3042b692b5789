"""RealtimeDecoder's YAML, as our settings. A key that an old file lacks gets our default."""

import glob
from datetime import datetime
from pathlib import Path
from typing import Any

from spikematch.config.text import Map
from spikematch.decoder.processors.decoding import GROUP_ID
from spikematch.decoder.realtime_config import Config
from spikematch.decoder.realtime_rules import rules_and_outputs
from spikematch.engine.decoding import SHARP_SLOTS
from spikematch.graph.mistakes import as_list
from spikematch.graph.options import choice, flag, number, several, table, text, whole

OWN_SECTIONS = {"rank", "trode_selection", "encoder", "_extends", "decoder_assignment"}
GROUPS = several(GROUP_ID, 0)
CLASSIFIER = "clusterless_classifier"


def is_realtime_decoder(document: Map) -> bool:
    return bool(document.keys() & OWN_SECTIONS) and "source" not in document


def translate(
    document: Map, path: Path, has_model: bool, has_session: bool
) -> tuple[Map, Path | None, list[str]]:
    """The settings, the run folder and warnings. A model or a session may be given elsewhere."""
    config = Config(document, path)
    source = config.read("datasource", text, "trodes")
    if source.strip().lower() != "trodes" and not has_session:
        remedy = "write trodes, or give a session with --replay"
        raise config.refuse("datasource", f"there is no datasource {source[:40]!r} here; {remedy}")
    workspace = config.file("workspace", "trodes.config_file")
    groups, must_agree = _groups(config)
    events, outputs = rules_and_outputs(config, must_agree)
    model = _model(config, has_model)
    settings = Map()
    for section, name, options in (
        ("source", "trodes", {"type": "trodes"} | workspace | groups | _source(config)),
        ("track", "encoder.position", _track(config)),
        ("position", "kinematics", _position(config)),
        ("decoder", "encoder", _decoder(config) | _transitions(config) | model),
    ):
        settings |= config.given(section, name, options)
    settings |= {"events": events, "outputs": outputs}
    settings |= config.file("task state file", "trodes.taskstate_file")
    settings.where = document.where
    folder = _folder(config)
    _warn_of_what_is_not_done(config)
    config.warn_of_the_rest()
    return settings, folder, config.warnings


def _groups(config: Config) -> tuple[dict[Any, Any], bool]:
    """And whether two decoders would have had to agree."""
    name, chooser = "trode_selection.decoding", "decoder.decoder_to_message"
    groups, chosen = config.read(name, GROUPS), config.read(chooser, whole(0, 2), 0)
    assigned = config.read("decoder_assignment", table(GROUP_ID, GROUPS), {})
    ranks = [rank for rank in config.read("rank.decoders", GROUPS, assigned) if rank in assigned]
    if len(ranks) > 1 and chosen:
        config.warn(chooser, f"only decoder {chosen} triggers, so only its nTrodes are decoded")
        ranks = [ranks[chosen - 1]]
    if ranks:
        groups = [each for each in groups if any(each in assigned[rank] for rank in ranks)]
    if not groups:
        raise config.refuse(name, "no nTrode is both selected and assigned to the decoder; add one")
    return config.given("groups", name, list(map(str, groups))), len(ranks) > 1


def _source(config: Config) -> dict[Any, Any]:
    dead = config.find("encoder.dead_channels")[1]
    options = config.options(
        {
            "lfp groups": "trode_selection.ripples",
            "dimensions": "encoder.mark_dim",
            "reach": "encoder.use_channel_dist_from_max_amp",
            "microvolts": "trodes.voltage_scaling_factor",
            "sample rate": "sampling_rate.spikes",
            "lfp rate": "sampling_rate.lfp",
        }
    )
    if isinstance(dead, dict):
        # Files keep entries for the nTrodes of other animals.
        used = config.read("trode_selection.decoding", GROUPS)
        ids = config.read("encoder.dead_channels", table(GROUP_ID, as_list))
        dead = {key: own for (key, own), id in zip(dead.items(), ids, strict=True) if id in used}
    return options | (config.given("dead channels", "encoder.dead_channels", dead) if dead else {})


def _track(config: Config) -> dict[Any, Any]:
    own = "encoder.position"
    config.read(f"{own}.arm_coords", as_list)
    bins = config.read(f"{own}.num_bins", number(), None)
    for name, wanted in ("lower", 0), ("upper", bins):
        if config.read(f"{own}.{name}", number(), wanted) != wanted:
            raise config.refuse(f"{own}.{name}", "positions are bins, from 0 up to num_bins")
    return config.options(
        {
            "arm bins": f"{own}.arm_coords",
            "segment arms": f"{own}.arm_ids",
            "bins": f"{own}.num_bins",
            "bin cm": f"{CLASSIFIER}.continuous_transition.cm_per_bin",
        }
    )


def _position(config: Config) -> dict[Any, Any]:
    config.read("kinematics.scale_factor", text)
    smoothed = [config.read(f"kinematics.smooth_{axis}", flag, True) for axis in "xy"]
    options = config.options(
        {
            "cm per pixel": "kinematics.scale_factor",
            "smoothing": "kinematics.smoothing_filter",
            "smooth speed": "kinematics.smooth_speed",
            "frame rate": "sampling_rate.position",
        }
    )
    if not all(smoothed):
        how = "both x and y are smoothed" if any(smoothed) else "nothing is smoothed"
        config.warn("kinematics.smooth_x", f"{how}, and speeds are in cm/s; check the speed limits")
    return options if any(smoothed) else options | {"smoothing": ["1"]}


def _decoder(config: Config) -> dict[Any, Any]:
    kernel = "encoder.mark_kernel"
    options = config.options(
        {
            "sigma": f"{kernel}.std",
            "least amplitude": "encoder.spk_amp",
            "capacity": "encoder.bufsize",
            "training speed": "encoder.vel_thresh",
            "waiting room": "decoder.bufsize",
            "credible mass": "cred_interval.val",
            "sharp bins": "cred_interval.max_num",
            "frozen": "frozen_model",
            "frame rate": "sampling_rate.position",
        }
    )
    near = config.options(
        {"fewest near": f"{kernel}.n_marks_min", "near sigmas": f"{kernel}.n_std"}
    )
    if config.read(f"{kernel}.use_filter", flag, False):
        options |= near
        options.setdefault("fewest near", "10")
    rate_hz = config.read("sampling_rate.spikes", number("Hz", 1), 30_000)
    for option, key in ("time bin", "samples"), ("delay", "delay_samples"):
        samples = config.read(name := f"decoder.time_bin.{key}", whole(0, 10**9), 180)
        options |= config.given(option, name, f"{1000 * samples / rate_hz:.6g}")
    return options


def _transitions(config: Config) -> dict[Any, Any]:
    algorithm = config.read("algorithm", choice("clusterless_decoder", CLASSIFIER), "")
    config.read(f"{CLASSIFIER}.discrete_transition.type", several(choice("strong_diagonal")), "")
    options = config.options(
        {
            "states": f"{CLASSIFIER}.state_labels",
            "stay": f"{CLASSIFIER}.discrete_transition.diagonal",
            "movements": f"{CLASSIFIER}.continuous_transition.type",
            "step cm": f"{CLASSIFIER}.continuous_transition.gaussian_std",
        }
    )
    return options | {"transition": "classifier"} if algorithm == CLASSIFIER else {}


def _model(config: Config, has_model: bool) -> dict[Any, Any]:
    folder = config.place_of("files.saved_model_dir") or Path.cwd()
    prefix = config.read("files.saved_model_prefix", text, None)
    preloaded, frozen = (
        config.read(f"{each}_model", flag, False) for each in ("preloaded", "frozen")
    )
    if frozen and not (preloaded or has_model):
        config.warn("frozen_model", "the model is frozen and empty, so nothing will be decoded")
    if has_model or not preloaded:
        return {}
    start = config.read("files.prefix", text, "") if prefix is None else prefix.strip()
    pattern = f"{'*' if prefix is None else ''}{glob.escape(start)}*_trode_*.encoder.npz"
    names = sorted({each.name.rpartition("_trode_")[0] for each in folder.glob(pattern)})
    if len(names) != 1:
        found = f"the models {', '.join(names[:10])}" if names else f"no {pattern}"
        remedy = "correct files.saved_model_prefix, or give --model"
        raise config.refuse("preloaded_model", f"{folder} has {found}; {remedy}")
    return config.given("model", "preloaded_model", str(folder / names[0]))


def _folder(config: Config) -> Path | None:
    folder, prefix = config.place_of("files.output_dir"), config.read("files.prefix", text, "run")
    return folder and folder / f"{datetime.now():%Y%m%d_%H%M%S}_{prefix}"


def _warn_of_what_is_not_done(config: Config) -> None:
    for name, message in (
        ("mua", "population bursts are not recorded; the table posteriors has each bin's spikes"),
        ("files.backup_dir", "no backup is made; copy the run folder yourself"),
    ):
        if config.find(name)[1]:
            config.warn(name, message)
    if config.read("decoder.cred_int_bufsize", number(), SHARP_SLOTS) != SHARP_SLOTS:
        config.warn(
            "decoder.cred_int_bufsize", f"a time bin has {SHARP_SLOTS} sharp spikes at most"
        )
