# For collide --resume, or --settings.
version: 1
templates: units.yaml
site:
- V4=0:0
unit:
- TT1.1
preset: electrical
longest-latency: 5ms
alpha: 0.01
baseline: 1s
patience: 10min
stimulator-delay: '0'
control-trials: 20
most-trials: 40
sweep-trials: 5
most-stimuli: 1
paired: false
platform: spp
width: 200us
min-interval: 120ms
rate-cap: none
budget: none
max-lateness: 10s
stream-timeout: 5s
host-timeout: 2s
blank: '0'
blank-input-time: '0'
track: false
listen: 127.0.0.1:0
ttl: udp:127.0.0.1:60603
scheduler: default
priority: 80
wait: block
duration: '0'
record: false
