# For --settings. Give --out and --arm anew each time.
version: 1
templates: units.yaml
platform: spp
delay: '0'
train: 1
train-period: '0'
width: 200us
min-interval: 1s
rate-cap: none
budget: none
max-lateness: 2ms
stream-timeout: 500ms
host-timeout: 2s
blank: '0'
blank-input-time: '0'
track: false
