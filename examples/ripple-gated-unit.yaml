# Pulse line 0 when the unit TT1.1 fires within 50 ms after a ripple is detected.
# On the simulated rig, with the last in a second terminal (nothing is detected in the first 10 s):
#
#   spikematch simulate --ripples 0.5 --save rig && spikematch upload rig/TT1.ntt
#   spikematch graph run examples/ripple-gated-unit.yaml --arm
#   spikematch simulate --ripples 0.5

processors:
  amplifier:
    class: NlxReader
    options:
      address: 127.0.0.1
      port: 26090
      channelmap: {hippocampus: [0]}
  band:
    class: MultiChannelFilter
    options:
      filter: {band: [140, 220], order: 2}
  ripples:
    class: RippleDetector
    options: {threshold dev: 22, smooth time: 10 s, analysis lockout time: 10 ms}
  matcher:
    class: SpikeMatcher
    options: {units: [TT1.1]}
  gate:
    class: EventGate
    options: {window: 50 ms}
  stimulator:
    class: DigitalOutput
    options:
      device: {output: "udp:127.0.0.1:26091"}
      pulse width: 400 us
      protocols:
        TT1.1: {pulse: [0]}
  guard:
    class: Guard
    options: {min interval: 20 ms, rate cap: 20/10s, max lateness: 1 ms}

connections:
  - amplifier.hippocampus = band.data
  - band.data = ripples.data
  - ripples.events = gate.gate events
  - matcher.events = gate.events
  - gate.events = stimulator.events
