# The field's baselines beside the paper's and our own schemes, from 30 to 3,000 devices of one label each.
#
# Every scheme pays for its reports or does without them. The training, the clock and the downlink are those of
# studies/uplink-map. Each case has the settings with the least air time that tools/tune.py has found for it on seed 1.
extends: paper/tasks
trials: 3
rounds: 200
evaluate_every: 4
final_evaluations: 5
save_models: false
schemes:
  - error-free
  - {name: level3-reciprocal, side_channel: none, packing: complex}
  - {name: level3-crowd, side_channel: none, packing: complex}
  - {name: digital-rotated, side_channel: digital}
  - {name: level3-balanced, side_channel: none, packing: complex, real_part: false}
  - {name: zero-forcing, payload: update, side_channel: none, packing: complex}
  - {name: uniform-forcing, side_channel: none, packing: complex}
  - {name: level3, solver: quasi-newton, payload: update, side_channel: none, packing: complex}
  - {name: truncated-inversion, side_channel: none, packing: complex}
  - {name: blind, side_channel: none, packing: complex}
  - {name: one-bit, side_channel: none, packing: complex}
scheme_overrides: {broadcast: step}
network: {propagation: {shadowing_method: field}}
radio: {block_symbols: 200, downlink_mbps: 100}
group_overrides:
  {learning_rate: 0.1, learning_rate_decay: 0.995, partition: shards, shards_per_device: 1,
   compute: {seconds_per_sample: 1e-3, spread: 0.5, watts: 1}}
cases:
  30 devices:
    group_overrides: {devices: 10, samples_per_device: 500}
    schemes.level3-reciprocal: {keep: 1/20, server_momentum: 0.6}
    schemes.level3-crowd: {keep: 1/140, server_momentum: 0.3}
    schemes.digital-rotated: {keep: 1/100, server_momentum: 0.6, bits: 1, pilots: orthogonal, rotate: true}
    schemes.level3-balanced: {keep: 1/200, server_learning_rate: 0.7, server_momentum: 0.6}
    schemes.zero-forcing: {keep: 1/200, server_learning_rate: 0.7, server_momentum: 0.6, rotate: true}
    schemes.uniform-forcing: {keep: 1/140, server_momentum: 0.6, pilots: orthogonal, rotate: true}
    schemes.level3: {keep: 1/200, server_learning_rate: 0.7, server_momentum: 0.6}
    schemes.truncated-inversion: {keep: 1/140, server_momentum: 0.6, pilots: orthogonal, cutoff: 0.01, rotate: true}
    schemes.blind: {keep: 1/100, server_learning_rate: 0.7, server_momentum: 0.6, pilots: group, rotate: true}
    schemes.one-bit: {keep: 1/10, server_learning_rate: 1.4, server_momentum: 0.6, pilots: orthogonal, cutoff: 0.05, step_size: 0.002, rotate: true}
  300 devices:
    group_overrides: {devices: 100, samples_per_device: 50}
    schemes.level3-reciprocal: {keep: 1/140, server_learning_rate: 0.5, server_momentum: 0.6, power_limit: peak}
    schemes.level3-crowd: {keep: 1/140, server_momentum: 0.3}
    schemes.digital-rotated: {keep: 1/140, server_learning_rate: 0.35, participants: 40, server_momentum: 0.6, bits: 1}
    schemes.level3-balanced: {keep: 1/140, server_learning_rate: 0.5, participants: 55, server_momentum: 0.6, rotate: true}
    schemes.zero-forcing: {keep: 1/140, server_learning_rate: 0.5, participants: 55, server_momentum: 0.6, rotate: true}
    schemes.uniform-forcing: {keep: 1/140, server_learning_rate: 0.5, participants: 55, strongest_share: 0.9, server_momentum: 0.6, pilots: group, rotate: true}
    schemes.level3: {keep: 1/140, server_learning_rate: 0.5, participants: 55, server_momentum: 0.6, rotate: true}
    schemes.truncated-inversion: {keep: 1/200, server_learning_rate: 0.7, strongest_share: 0.9, server_momentum: 0.6, csi: reciprocity, cutoff: 0.05, power_limit: average, rotate: true}
    schemes.blind: {keep: 1/140, server_learning_rate: 0.7, server_momentum: 0.6, pilots: group, rotate: true}
    schemes.one-bit: {keep: 1/20, strongest_share: 0.9, server_momentum: 0.6, csi: reciprocity, cutoff: 0.05, power_limit: average, step_size: 0.002, rotate: true}
  3,000 devices:
    group_overrides: {devices: 1000, samples_per_device: 5}
    schemes.level3-reciprocal: {keep: 1/140, server_learning_rate: 1.4, strongest_share: 0.9, server_momentum: 0.3}
    schemes.level3-crowd: {keep: 1/70, server_learning_rate: 1.4, server_momentum: 0.6}
    schemes.digital-rotated: {keep: 1/70, server_learning_rate: 0.35, participants: 30, server_momentum: 0.6, bits: 1, pilots: orthogonal}
    schemes.level3-balanced: {keep: 1/100, server_learning_rate: 0.35, participants: 55, strongest_share: 0.9, server_momentum: 0.6, rotate: true}
    schemes.zero-forcing: {keep: 1/70, server_learning_rate: 0.5, participants: 55, server_momentum: 0.6, rotate: true}
    schemes.uniform-forcing: {keep: 1/100, server_learning_rate: 0.35, participants: 55, strongest_share: 0.9, server_momentum: 0.6, pilots: group, rotate: true}
    schemes.level3: {keep: 1/100, server_learning_rate: 0.35, participants: 40, strongest_share: 0.9, server_momentum: 0.6, rotate: true}
    schemes.truncated-inversion: {keep: 1/200, server_learning_rate: 0.7, server_momentum: 0.6, csi: reciprocity, cutoff: 0.05, power_limit: average, rotate: true}
    schemes.blind: {keep: 1/100, server_momentum: 0.6, pilots: group, rotate: true}
    schemes.one-bit: {keep: 1/40, server_learning_rate: 0.5, server_momentum: 0.6, csi: reciprocity, cutoff: 0.05, power_limit: average, step_size: 0.002, rotate: true}
  30 in one cell:
    group_overrides: {devices: 10, samples_per_device: 500}
    network: {aps: 1, ap_antennas: 64}
    schemes.level3-reciprocal: {keep: 1/2, server_learning_rate: 0.5, server_momentum: 0.6}
    schemes.level3-crowd: {keep: 1/70, server_learning_rate: 0.7, server_momentum: 0.6, pilots: orthogonal}
    schemes.digital-rotated: {keep: 1/100, server_momentum: 0.6, bits: 1, pilots: orthogonal, rotate: true}
    schemes.level3-balanced: {keep: 1/100, server_momentum: 0.6, pilots: orthogonal, rotate: true}
    schemes.zero-forcing: {keep: 1/100, server_learning_rate: 0.5, server_momentum: 0.6, pilots: orthogonal, rotate: true}
    schemes.uniform-forcing: {keep: 1/140, server_learning_rate: 0.7, server_momentum: 0.6, pilots: orthogonal, rotate: true}
    schemes.level3: {keep: 1/100, server_momentum: 0.6, pilots: orthogonal, rotate: true}
    schemes.truncated-inversion: {keep: 1/5, server_learning_rate: 0.5, server_momentum: 0.6, pilots: orthogonal, cutoff: 0.05, power_limit: average, rotate: true}
    schemes.blind: {keep: 1/70, server_momentum: 0.6, pilots: orthogonal, rotate: true}
    schemes.one-bit: {keep: 1/5, server_momentum: 0.6, pilots: orthogonal, cutoff: 0.05, power_limit: average, step_size: 0.002, rotate: true}
