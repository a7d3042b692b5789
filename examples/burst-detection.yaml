# Pulse line 0 at each population burst of eight tetrodes.
# On the simulated rig, in two terminals (nothing is detected in the first 10 s):
#
#   spikematch graph run examples/burst-detection.yaml --arm
#   spikematch simulate --electrodes 8 --bursts 0.7

processors:
  amplifier:
    class: NlxReader
    options:
      address: 127.0.0.1
      port: 26090
      channelmap:
        tt1: [0-3]
        tt2: [4-7]
        tt3: [8-11]
        tt4: [12-15]
        tt5: [16-19]
        tt6: [20-23]
        tt7: [24-27]
        tt8: [28-31]
  band(1-8):
    class: MultiChannelFilter
    options:
      filter: {type: bessel, band: [600, 6000], order: 2}
  spikes(1-8):
    class: SpikeDetector
    options: {threshold: 45 uV, buffer size: 1 ms}
  rate:
    class: MUAEstimator
    options: {bin size: 20 ms}
  bursts:
    class: BurstDetector
    options: {threshold dev: 4, smooth time: 10 s, detection lockout time: 100 ms}
  stimulator:
    class: DigitalOutput
    options:
      device: {output: "udp:127.0.0.1:26091"}
      pulse width: 400 us
      protocols:
        burst: {pulse: [0]}
  guard:
    class: Guard
    options: {min interval: 150 ms, rate cap: 20/10s, max lateness: 5 ms}

connections:
  - amplifier.tt(1-8) = band(1-8).data
  - band(1-8).data = spikes(1-8).data
  - spikes(1-8).spikes = rate.spikes.(0-7)
  - rate.mua = bursts.mua
  - bursts.events = stimulator.events
