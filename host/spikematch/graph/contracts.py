"""Hold each processor, which may be a user's, to the ports that its class declares."""

from spikematch.errors import SpikematchError
from spikematch.graph.processor import Inputs, Outputs, Processor
from spikematch.graph.streams import ANY, EVENT, MUA, MULTICHANNEL, SPIKE, Stream


def check_inputs(processor: Processor, inputs: Inputs) -> None:
    """An output of type any is known only once it has been built."""
    for port in processor.inputs:
        for stream in inputs[port.name]:
            if port.type not in (ANY, stream.type):
                raise SpikematchError(
                    f"{port.name} takes {port.type.name} data, and is given {stream.type.name}"
                )


def check_outputs(processor: Processor, outputs: Outputs) -> None:
    if odd := outputs.keys() ^ {port.name for port in processor.outputs}:
        raise SpikematchError(
            f"its class must both declare and describe the output {min(odd)!r}, and does only one"
        )
    for port in processor.outputs:
        given = outputs[port.name]
        for stream in given if isinstance(given, list) else [given]:
            if port.type not in (ANY, stream.type):
                raise SpikematchError(
                    f"{port.name} is declared as {port.type.name} data, "
                    f"and described as {stream.type.name}"
                )
            if stream.type in (MULTICHANNEL, SPIKE, MUA) and not stream.rate_hz > 0:
                raise SpikematchError(f"describe {port.name} with its rate_hz")
            if not stream.wire:
                raise SpikematchError(f"give {port.name} the stream that the layout returned")


def check_description(stream: Stream) -> None:
    """Of an output that a user's processor will write."""
    if stream.type == EVENT and not (stream.events and stream.rows == stream.columns == 1):
        raise SpikematchError("describe an output of events as Stream(EVENT, events={TEXT, ...})")
    if stream.type.fields and stream.columns != len(stream.type.fields):
        raise SpikematchError(f"{stream.type.name} data has {len(stream.type.fields)} columns")
