# Pulse line 0 when the unit TT1.1 fires in the stream of Open Ephys's Falcon Output plugin.
# On the simulated rig, with the last in a second terminal:
#
#   spikematch simulate --rate 30000 --save rig && spikematch upload rig/TT1.ntt --raw rig/train.nrd
#   spikematch graph run examples/open-ephys-trigger.yaml --arm
#   spikematch simulate --rate 30000 --open-ephys falcon
#
# For the ZMQ Interface plugin: class OpenEphysZMQInterface, port 5556, and --open-ephys zmq.

processors:
  amplifier:
    class: OpenEphysZMQ
    options: {address: 127.0.0.1, port: 3335, nchannels: 32, sample rate: 30 kHz}
  matcher:
    class: SpikeMatcher
    options: {units: [TT1.1]}
  stimulator:
    class: DigitalOutput
    options:
      device: {output: "udp:127.0.0.1:26091"}
      pulse width: 400 us
      protocols:
        TT1.1: {pulse: [0]}
  guard:
    class: Guard
    options: {min interval: 20 ms, max lateness: 10 ms}

connections:
  - amplifier.data = matcher.data
  - matcher.events = stimulator.events
