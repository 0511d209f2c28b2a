# The field's baselines beside the paper's and our own schemes, from 30 to 3,000 devices of one label each.
# Each case has the settings that tools/tune.py found for it on seed 1.
trials: 5
rounds: 120
evaluate_every: 4
final_evaluations: 5
target_share: 0.96
save_models: false
schemes:
  - error-free
  - level3-crowd
  - digital-rotated
  - level3-balanced
  - {name: zero-forcing, payload: update}
  - uniform-forcing
  - {name: level3, solver: quasi-newton, payload: update}
  - truncated-inversion
  - blind
  - one-bit
radio: {block_symbols: 200}
groups:
  fashion: {task: fashion-mnist}
  digits: {task: mnist}
  letters: {task: emnist-letters}
group_overrides: {learning_rate: 0.1, learning_rate_decay: 0.995, partition: shards, shards_per_device: 1}
cases:
  30 devices:
    group_overrides: {devices: 10, samples_per_device: 500}
  300 devices:
    group_overrides: {devices: 100, samples_per_device: 50}
  3,000 devices:
    group_overrides: {devices: 1000, samples_per_device: 5}
    scheme_overrides: {participants: 10}
  30 in one cell:
    group_overrides: {devices: 10, samples_per_device: 500}
    network: {aps: 1, ap_antennas: 64}
