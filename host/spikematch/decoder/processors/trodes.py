"""Trodes as a graph's amplifier."""

from typing import Any

from spikematch.decoder.processors.decoding import GROUP_ID
from spikematch.decoder.processors.feeding import DecoderSource
from spikematch.decoder.sources import Source
from spikematch.decoder.streams import TASK, TASK_STATE
from spikematch.decoder.trodes.client import TrodesClient
from spikematch.decoder.trodes.messages import TrodesChannels
from spikematch.decoder.trodes.workspace import (
    DEFAULT_ADDRESS,
    Workspace,
    read_address,
    read_workspace,
)
from spikematch.engine.decoding import MAX_DIMENSIONS
from spikematch.engine.events import Status
from spikematch.errors import SpikematchError
from spikematch.graph.options import Option, flag, indices, number, table, text, whole
from spikematch.graph.processor import Processor
from spikematch.graph.processors.amplifiers import RATE_HZ
from spikematch.graph.states import shown

WHERE = (
    Option(
        "address",
        lambda typed: read_address(text(typed)),
        None,
        f"By default the workspace's, or else {DEFAULT_ADDRESS}.",
    ),
    Option("workspace", text, None, "A .trodesconf, or a .rec."),
)


def find_trodes(processor: Processor) -> tuple[str, Workspace | None]:
    """From the options in `WHERE`."""
    address, name = processor.settings["address"], processor.settings["workspace"]
    if not name:
        return address or DEFAULT_ADDRESS, None
    workspace = read_workspace(processor.paths.find(name, "resources"))
    try:
        return address or read_address(workspace.address), workspace
    except SpikematchError as error:
        raise SpikematchError(f"the trodesHost and trodesPort of {name}: {error}") from None


def _distinct(typed: Any) -> list[int]:
    found = [] if typed == [] else list(indices(2**31)(typed))
    if len(set(found)) < len(found):
        raise SpikematchError("a number is given twice; keep one")
    return found


class TrodesSource(DecoderSource):
    """Read spikes, position and LFP from Trodes."""

    options = (
        *WHERE,
        Option("groups", _distinct, None, "nTrode ids to decode. By default, the workspace's."),
        Option("lfp groups", _distinct, [], "nTrode ids, for the channels of `lfp`."),
        Option("lfp order", _distinct, None, "Every nTrode id, in place of the workspace's order."),
        Option("dimensions", whole(1, MAX_DIMENSIONS), TrodesChannels.dimensions),
        Option("reach", whole(0, MAX_DIMENSIONS), None, "Channels either side of the largest."),
        Option("dead channels", table(GROUP_ID, _distinct), {}, "Each nTrode's, from 0."),
        Option("microvolts", number("uV", 1e-6, 1e3), TrodesChannels.microvolts, "In one count."),
        Option("sample rate", whole(1000, 1_000_000, "Hz"), TrodesChannels.rate_hz),
        Option("lfp rate", RATE_HZ, TrodesChannels.lfp_rate_hz),
        Option("end at stop", flag, False, "End the run when Trodes stops."),
        TASK_STATE,
    )
    states = (TASK, shown("n_malformed", 0, "Messages."))

    def make_source(self) -> Source:
        given, (address, workspace) = self.settings, find_trodes(self)
        known = list(workspace.channels) if workspace else None
        if given["groups"] is None and known is None:
            raise SpikematchError("give the option 'groups', or a 'workspace'")
        wiring = TrodesChannels(
            (known or []) if given["groups"] is None else given["groups"],
            given["lfp groups"],
            given["lfp order"] or known or (),
            given["dimensions"],
            given["reach"],
            given["dead channels"],
            given["microvolts"],
            given["sample rate"],
            given["lfp rate"],
        )
        _check(wiring)
        if workspace:
            _check_against(wiring, workspace)
        self._client = TrodesClient(
            address, wiring, lambda level, line: self.log(level, line), ends=given["end at stop"]
        )
        return self._client

    def tend(self, status: Status, packets: int, ended: bool) -> None:
        self.cells["n_malformed"].value = self._client.malformed
        super().tend(status, packets, ended)


def _check(wiring: TrodesChannels) -> None:
    if wiring.lfp_groups and not wiring.lfp_order:
        raise SpikematchError(
            "Trodes does not say whose LFP is whose; give its 'workspace', or the 'lfp order'"
        )
    if strangers := set(wiring.lfp_groups) - set(wiring.lfp_order):
        raise SpikematchError(f"the LFP has no nTrode {min(strangers)}; check 'lfp groups'")
    for name, channels in wiring.dead_channels.items():
        if max(channels, default=0) >= wiring.dimensions:
            raise SpikematchError(
                f"nTrode {name} has no channel {max(channels)}; count dead channels from 0"
            )


def _check_against(wiring: TrodesChannels, workspace: Workspace) -> None:
    if workspace.rate_hz not in (None, wiring.rate_hz):
        raise SpikematchError(
            f"the workspace samples at {workspace.rate_hz} Hz; set 'sample rate' and 'lfp rate'"
        )
    for name in wiring.groups:
        if name not in workspace.channels:
            raise SpikematchError(f"the workspace has no nTrode {name}; check 'groups'")
        if (count := workspace.channels[name]) > wiring.dimensions:
            raise SpikematchError(f"nTrode {name} has {count} channels; set 'dimensions'")
