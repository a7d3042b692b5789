# Pulse line 0 at each hippocampal ripple, unless the cortex shows it too, as it does chewing.
# On the simulated rig, in two terminals (nothing is detected in the first 10 s):
#
#   spikematch graph run examples/ripple-disruption.yaml --arm
#   spikematch simulate --ripples 0.5 --artefacts 0.3

processors:
  amplifier:
    class: NlxReader
    options:
      address: 127.0.0.1
      port: 26090
      channelmap: {hippocampus: [0], cortex: [8]}
  band:
    class: MultiChannelFilter
    options:
      filter: {band: [140, 220], order: 2}
  ripples:
    class: RippleDetector
    options: {threshold dev: 22, smooth time: 10 s, analysis lockout time: 10 ms}
  # A fixed level, which long chewing cannot raise. Set it just above your cortex's own signal.
  artefacts:
    class: LevelCrossingDetector
    options: {threshold: 15 uV, event: ripple}
  # The wait is about half a cycle, since the level is only crossed upwards.
  veto:
    class: EventFilter
    options: {target event: ripple, block wait time: 3 ms, block duration: 40 ms}
  stimulator:
    class: DigitalOutput
    options:
      device: {output: "udp:127.0.0.1:26091"}
      pulse width: 400 us
      protocols:
        ripple: {pulse: [0]}
  guard:
    class: Guard
    options: {min interval: 150 ms, rate cap: 20/10s, max lateness: 5 ms}

connections:
  - amplifier.hippocampus = band.data.0
  - amplifier.cortex = band.data.1
  - band.data.0 = ripples.data
  - band.data.1 = artefacts.data
  - ripples.events = veto.events
  - artefacts.events = veto.blocking events
  - veto.events = stimulator.events
