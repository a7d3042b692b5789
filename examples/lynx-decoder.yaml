# Decode position on a 120 cm track from four tetrodes of a Digital Lynx, with no sorting.
# A tracker sends each frame to UDP port 26092 as "x,y", in pixels. The simulated rig's cells
# have no place fields, so it shows only that the graph runs:
#
#   spikematch graph run examples/lynx-decoder.yaml
#   spikematch simulate --electrodes 4

processors:
  amplifier:
    class: NlxReader
    options:
      address: 127.0.0.1
      port: 26090
      channelmap: {tt1: [0-3], tt2: [4-7], tt3: [8-11], tt4: [12-15], first: [0]}
  band(1-4):
    class: MultiChannelFilter
    options:
      filter: {type: bessel, band: [600, 6000], order: 2}
  spikes(1-4):
    class: SpikeDetector
    options: {threshold: 45 uV, buffer size: 0.5 ms}
  clock:
    class: Rebuffer
    options: {downsample factor: 16, buffer size: 1}
  camera:
    class: PositionSource
    options: {address: "udp://127.0.0.1:26092"}
  place:
    class: TrackPosition
    options:
      track: {segments: [[0, 50, 120, 50]], bin cm: 5}
      cm per pixel: 0.25
  decoder:
    class: ClusterlessDecoder
    options: {groups: [1, 2, 3, 4], sigma: 12 uV, time bin: 20 ms, transition: random walk}
  file:
    class: FileSerializer

connections:
  - amplifier.tt(1-4) = band(1-4).data
  - band(1-4).data = spikes(1-4).data
  - spikes(1-4).spikes = decoder.spikes.(0-3)
  - amplifier.first = clock.data
  - clock.data.0 = decoder.clock
  - clock.data.0 = camera.clock
  - camera.tracking = place.tracking
  - place.position = decoder.position
  - decoder.decoded = file.data
