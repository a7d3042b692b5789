"""Our own matcher, as a processor."""

from spikematch.engine import compile_plan
from spikematch.engine.plan import check_stream
from spikematch.errors import SpikematchError
from spikematch.graph.layout import Layout
from spikematch.graph.names import find
from spikematch.graph.options import Option, several, text
from spikematch.graph.processor import Inputs, Outputs, Processor
from spikematch.graph.streams import EVENT, MULTICHANNEL, Port, Stream
from spikematch.runs.routing import open_units


class SpikeMatcher(Processor):
    """Announce each match by its unit's name. It reads the amplifier's raw channels directly."""

    inputs = (Port("data", MULTICHANNEL, 0, 1),)
    outputs = (Port("events", EVENT),)
    options = (
        Option("templates", text, None, "A units file. By default, the last upload."),
        Option("units", several(text), None, "Only these are announced. All are logged."),
    )
    on_engine_thread = True

    def configure(self) -> None:
        file = self.settings["templates"]
        if not file and self.paths.confined:
            raise SpikematchError("a client must name its 'templates', in the server's folders")
        self.units = open_units(self.paths.find(file, "graphs") if file else None)
        self.plan = compile_plan(self.units)
        names = self.plan.unit_names
        self.announced_units = {
            find(n, names, "there is no unit") for n in self.settings["units"] or names
        }

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        assert self.plan
        amplifier, names = layout.amplifier, self.plan.unit_names
        if layout.plan is not self.plan:
            raise SpikematchError("a graph has one SpikeMatcher; learn all its units into one file")
        if not amplifier:
            raise SpikematchError("it needs a Digital Lynx, NRD or Open Ephys source in the graph")
        for stream in inputs["data"]:
            if stream.name.partition(".")[0] != amplifier.owner:
                raise SpikematchError(f"it reads raw channels; feed it only from {amplifier.owner}")
        check_stream(self.plan, amplifier.owner, amplifier.channels, amplifier.rate_hz)
        amplifier.node.own["announced"] = [name in self.announced_units for name in names]
        matches = Stream(
            EVENT, events=frozenset(self.announced_units), wire=amplifier.node.outputs[2]
        )
        return {"events": matches}
