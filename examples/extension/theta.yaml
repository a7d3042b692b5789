# Pulse line 0 at each trough of theta on channel 0, while the rhythm is steady.
graph:
  processors:
    source:
      class: NlxReader
      options: {channelmap: {lfp: [0]}}
    theta:
      class: MultiChannelFilter
      options: {filter: {band: [5, 12], order: 1}}
    trigger:
      class: PhaseTrigger
      options: {phase: 270, least amplitude: 80 uV, event: trough}
    monitor:
      class: RhythmMonitor
      options: {cycles: 4}
    ttl:
      class: DigitalOutput
      options: {protocols: {trough: {pulse: [0]}}}
    saver:
      class: FileSerializer
      options: {encoding: yaml, format: compact}

  connections:
    - source.lfp = theta
    - theta = trigger
    - trigger.events = ttl
    - trigger.cycles = monitor
    - monitor.rhythm = saver

  states:
    - steady: [monitor.steady, trigger.enabled]
