"""Decode position from unsorted spikes, and trigger on what the population represents."""

from spikematch.decoder.decoder import Decoder, DecoderOptions, Estimate
from spikematch.decoder.experiment import Experiment, load_experiment
from spikematch.decoder.marks import MarkModel, credible_bins, marks_of
from spikematch.decoder.model import Group, Model, load_model
from spikematch.decoder.records import read_records
from spikematch.decoder.sources import Feed, Source
from spikematch.decoder.track import Track
from spikematch.decoder.transitions import Transitions
from spikematch.decoder.window import Window

__all__ = [
    "Decoder",
    "DecoderOptions",
    "Estimate",
    "Experiment",
    "Feed",
    "Group",
    "MarkModel",
    "Model",
    "Source",
    "Track",
    "Transitions",
    "Window",
    "credible_bins",
    "load_experiment",
    "load_model",
    "marks_of",
    "read_records",
]
