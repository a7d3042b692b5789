"""Trigger Trodes' StateScript functions, through the guard."""

import csv
import time
from contextlib import ExitStack, closing
from dataclasses import replace

import zmq

from spikematch.config.quantities import parse_address
from spikematch.config.tables import as_cell
from spikematch.decoder.processors.trodes import WHERE, find_trodes
from spikematch.decoder.trodes.network import Network
from spikematch.errors import SpikematchError
from spikematch.graph.devices import Device
from spikematch.graph.layout import Layout
from spikematch.graph.options import Option, event, flag, number, table, whole
from spikematch.graph.processor import Context, Inputs, Outputs
from spikematch.graph.processors.events import ONE, texts_of
from spikematch.graph.processors.outputs import LOCKOUT, STATES, _Stimulator
from spikematch.graph.states import shown
from spikematch.graph.tasks import Packets, PythonProcessor

HARDWARE = "trodes.hardware"
REQUESTS_FILE = "requests.csv"
COLUMNS = "timestamp_us", "event", "function", "outcome", "age_us", "reply_us"
POLL_S = 0.05
TIGHT_US = 5000
UNSENT = {
    "late": "it had grown older than the guard's max lateness",
    "disarmed": "the run had been disarmed",
    "unconnected": "Trodes' hardware is not connected",
}


class StateScriptOutput(_Stimulator):
    """Have Trodes run a StateScript function for each event, through the guard."""

    options = (
        *WHERE,
        Option("functions", table(event, whole(0, 65535)), help="Each event's, by its number."),
        Option("enabled", flag, True),
        LOCKOUT,
        Option("reply timeout", number("ms", 1, 10_000), 500.0, "Then the run ends."),
    )
    states = (*STATES, shown("connected", False), shown("sent", 0), shown("unsent", 0))

    def configure(self) -> None:
        self.address, _ = find_trodes(self)

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        functions, texts = self.settings["functions"], texts_of(inputs["events"])
        if not functions.keys() & set(texts):
            layout.warnings.append(f"{self.name} has no function for {', '.join(texts[:8])}")
        server = parse_address(self.address.removeprefix("tcp://"))
        device = Device(None, server=server, functions=sorted(set(functions.values())))
        device = layout.devices.use(self.name, device)
        numbers = device.functions
        device.relay = f"StateScript functions {', '.join(map(str, numbers))} at {self.address}"
        actions = {text: {"pulse": [numbers.index(each)]} for text, each in functions.items()}
        pulsed = self._stimulate(layout, inputs, device, actions, 1)
        if not layout.replay:
            _Sender(self).build(layout, {"events": [replace(pulsed, name="pulses")]})
        return {}

    @property
    def _saves(self) -> bool:
        return False


class _Sender(PythonProcessor):
    """Makes one request for each pulse of the guard, at once or never."""

    inputs = ONE

    def __init__(self, owner: StateScriptOutput) -> None:
        super().__init__(owner.name, owner.settings, owner.paths)
        self._owner = owner

    def start(self, context: Context) -> None:
        self._context, self._endpoint = context, ""
        self._link: zmq.Socket[bytes] | None = None
        with ExitStack() as stack:
            self._network = stack.enter_context(closing(Network(self._owner.address, [HARDWARE])))
            file = (context.folder / REQUESTS_FILE).open("x", 1, "utf-8", newline="")
            self._table = csv.writer(stack.enter_context(file), lineterminator="\n")
            self._table.writerow(COLUMNS)
            self._closing = stack.pop_all()
        context.log("INFO", f"waiting for Trodes' hardware at {self._owner.address}")
        if context.max_lateness_us < TIGHT_US:
            context.log(
                "WARNING",
                f"requests go through Python, and some will miss a max lateness of "
                f"{context.max_lateness_us} us; give the Guard {TIGHT_US // 1000} ms or more",
            )

    def produce(self) -> float:
        if (endpoint := self._network.endpoints[HARDWARE]) != self._endpoint:
            self._hang_up()
            # ZeroMQ then queues nothing without a connection, and drops its queue with one.
            self._link = self._network.connect(zmq.REQ, endpoint, immediate=1)
            self._endpoint = endpoint
        connected, cell = self._is_connected(), self._owner.cells["connected"]
        if connected != cell.value:
            cell.value = connected
            found = "INFO", f"found {HARDWARE} at {endpoint}"
            self._context.log(*(found if connected else ("WARNING", f"lost {HARDWARE}")))
        return POLL_S

    def process(self, port: str, slot: int, packets: Packets) -> None:
        error = None
        for text, packet in zip(self.texts(packets), packets, strict=True):
            function = self.settings["functions"][text]
            outcome, age_us, reply_us = self._request(function, int(packet["origin_ns"]))
            self._owner.cells["unsent" if outcome in UNSENT else "sent"].value += 1
            time_us = int(packet["hardware_ts"])
            self._table.writerow((time_us, as_cell(text), function, outcome, age_us, reply_us))
            if why := UNSENT.get(outcome):
                self._context.log("WARNING", f"{text} at {time_us} us was not sent, since {why}")
            elif outcome == "unanswered":
                error = SpikematchError(
                    f"Trodes did not answer within {self.settings['reply timeout']:g} ms, so "
                    f"function {function} may or may not have run; check Trodes and its ECU"
                )
        if error:
            raise error

    def stop(self) -> None:
        with self._closing:
            self._hang_up()
            # The guard has gone on pulsing between a failure and the disarming.
            while self.runner.take():
                pass
        sent, unsent = (self._owner.cells[name].value for name in ("sent", "unsent"))
        self._context.log("WARNING" if unsent else "UPDATE", f"{sent} sent, {unsent} not sent")

    def _request(self, function: int, origin_ns: int) -> tuple[str, int, int | None]:
        """The outcome, the event's age, and how long the reply took."""
        request = self._network.pack(["tag", "HRSCTrig", {"fn": function}])
        link = self._link if self._is_connected() else None
        began_ns = time.monotonic_ns()
        age_us = (began_ns - origin_ns) // 1000
        if not link:
            return "unconnected", age_us, None
        if age_us > self._context.max_lateness_us:
            return "late", age_us, None
        if not self._context.is_armed():
            return "disarmed", age_us, None
        try:
            link.send(request, zmq.NOBLOCK)
        except zmq.Again:
            return "unconnected", age_us, None
        if not link.poll(round(self.settings["reply timeout"])):
            self._hang_up()
            return "unanswered", age_us, None
        link.recv_multipart()
        return "sent", age_us, (time.monotonic_ns() - began_ns) // 1000

    def _is_connected(self) -> bool:
        return bool(self._link and self._link.poll(0, zmq.POLLOUT))

    def _hang_up(self) -> None:
        if self._link:
            self._link.close()
        self._link = None
