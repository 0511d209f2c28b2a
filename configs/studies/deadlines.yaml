# Waiting for slow devices, dropping them, or taking their updates late, with one label on each device.
#
# The median device needs 0.2 s for a round, and the slowest of the 30 about eight times as long.
trials: 5
rounds: 300
evaluate_every: 5
final_evaluations: 5
save_models: false
groups:
  fashion:
    task: fashion-mnist
    devices: 30
    samples_per_device: 200
    partition: shards
    shards_per_device: 1
    learning_rate: 0.1
    compute: {seconds_per_sample: 1e-3, spread: 1, jitter: 0.1, watts: 1}
network: {aps: 16}
radio: {downlink_mbps: 100}
schemes:
  - error-free
  - {name: wait, base: level3-balanced}
  - {name: drop at 0.2 s, base: level3-balanced, deadline_seconds: 0.2}
  - {name: drop at 0.6 s, base: level3-balanced, deadline_seconds: 0.6}
  - {name: stale at 0.2 s, base: level3-balanced, deadline_seconds: 0.2, late: stale}
  - {name: stale at 0.6 s, base: level3-balanced, deadline_seconds: 0.6, late: stale}
  - {name: 'stale at 0.2 s, full weight', base: level3-balanced, deadline_seconds: 0.2, late: stale, staleness_exponent: 0}
scheme_overrides: {side_channel: digital}
