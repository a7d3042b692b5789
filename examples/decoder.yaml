# Reward a rat at the well of a Y maze for representing the tip of the left arm.
#
#   spikematch decode examples/decoder.yaml --check
#   spikematch decode --demo --out demo                                 # a session on this maze
#   spikematch decode examples/decoder.yaml --replay demo/session.npz   # nothing is sent
#   spikematch decode examples/decoder.yaml --arm                       # with Trodes
#   spikematch state "task state" 2                                     # training ends
#   spikematch state threshold 0.5
version: 1

source:
  type: trodes              # or file, lynx or python
  address: tcp://127.0.0.1:49152
  groups: [1-12]            # the nTrodes to decode
  lfp groups: [1-3]         # and those to watch for ripples
  lfp order: [1-12]         # as Trodes lists them; or give its `workspace` file

track:
  segments:                 # x, y, x2, y2 in cm, in the order of the camera's segments
    - [50, 10, 50, 50]
    - [50, 50, 14, 98]
    - [50, 50, 86, 98]
  arms: {home: [0], left: [1], right: [2]}
  bin cm: 5

position:
  cm per pixel: 0.25

decoder:
  sigma: 20 uV              # of the kernel over marks
  time bin: 6 ms
  delay: 2 ms               # raise it if the summary counts late spikes
  training speed: 10        # cm/s; slower frames are not learned

task state: 1               # 1 trains, and 2 gives feedback
# task state file: taskstate.txt    # or follow the last line of this

events:                     # each is named by its key
  reward:
    type: remote
    arm: left
    tip bins: 5
    threshold: 0.4          # of the posterior, averaged over the window
    other threshold: 0.2    # no other arm may reach this
    window: 6               # time bins
    tetrodes: 2
    well: [200, 40]         # in pixels; the rat must be near it
    well distance: 17       # cm
  ripple:                   # no output names it, so it is only recorded
    level: content
    channels: 2

outputs:
  statescript:
    functions: {reward: 14}
  # ttl:
  #   protocols: {reward: {pulse: [0]}}

guard:
  min interval: 500 ms
  budget: 200               # rewards in a run
