# The best analogue and the best digital uplink, for 30 to 3,000 devices on three networks, with nothing free.
#
# Each case has the settings with the least air time that tools/tune.py has found for it on seed 1. Its runs are in
# docs/tables/uplink-map-tuning.csv. A sample takes 10^6 cycles at 1 GHz and 1 W on the median device.
extends: paper/tasks
trials: 5
rounds: 200
evaluate_every: 4
final_evaluations: 5
save_models: false
schemes:
  - error-free
  - {name: level3-reciprocal, side_channel: none, packing: complex}
  - {name: level3-crowd, side_channel: none, packing: complex}
  - {name: level3-balanced, side_channel: none, packing: complex, real_part: false}
  - {name: truncated-inversion, side_channel: none, packing: complex}
  - {name: digital-rotated, side_channel: digital}
scheme_overrides: {broadcast: step}
network: {propagation: {shadowing_method: field}}
radio: {block_symbols: 200, downlink_mbps: 100}
group_overrides:
  {learning_rate: 0.1, learning_rate_decay: 0.995, partition: shards, shards_per_device: 1,
   compute: {seconds_per_sample: 1e-3, spread: 0.5, watts: 1}}
cases:
  30 on one antenna:
    group_overrides: {devices: 10, samples_per_device: 500}
    network: {aps: 1, ap_antennas: 1}
    schemes: [error-free, level3-balanced, truncated-inversion, digital-rotated]
    schemes.level3-balanced: {keep: 1/40, server_learning_rate: 0.7, server_momentum: 0.6, sharing: turns, rotate: true}
    schemes.truncated-inversion: {keep: 1/2, server_learning_rate: 0.25, server_momentum: 0.6, side_channel: digital, csi: reciprocity, cutoff: 0.05, power_limit: average, rotate: true}
    schemes.digital-rotated: {keep: 1/100, server_momentum: 0.6, bits: 1, at_once: 30, rotate: true}
  300 on one antenna:
    group_overrides: {devices: 100, samples_per_device: 50}
    network: {aps: 1, ap_antennas: 1}
    schemes: [error-free, truncated-inversion, digital-rotated]
    schemes.truncated-inversion: {keep: 1/100, server_momentum: 0.3, csi: reciprocity, power_limit: average, rotate: true}
    schemes.digital-rotated: {keep: 1/100, server_learning_rate: 1.4, participants: 55, strongest_share: 0.5, server_momentum: 0.3, bits: 1, at_once: 6}
  3,000 on one antenna:
    group_overrides: {devices: 1000, samples_per_device: 5}
    network: {aps: 1, ap_antennas: 1}
    schemes: [error-free, truncated-inversion, digital-rotated]
    schemes.truncated-inversion: {keep: 1/140, server_learning_rate: 0.7, server_momentum: 0.6, csi: reciprocity, cutoff: 0.05, power_limit: average}
    schemes.digital-rotated: {keep: 1/40, participants: 30, strongest_share: 0.35, server_momentum: 0.3, bits: 1, at_once: 2, scheduler: round-robin}
  30 on 16 antennas:
    group_overrides: {devices: 10, samples_per_device: 500}
    network: {aps: 4, ap_antennas: 4}
    schemes: [error-free, level3-balanced, truncated-inversion, digital-rotated]
    schemes.level3-balanced: {keep: 1/100, server_momentum: 0.6, pilots: orthogonal, rotate: true}
    schemes.truncated-inversion: {keep: 1/40, server_momentum: 0.6, cutoff: 0.05, power_limit: average, rotate: true}
    schemes.digital-rotated: {keep: 1/100, server_momentum: 0.6, bits: 1, at_once: 16, rotate: true}
  300 on 16 antennas:
    group_overrides: {devices: 100, samples_per_device: 50}
    network: {aps: 4, ap_antennas: 4}
    schemes: [error-free, level3-reciprocal, digital-rotated]
    schemes.level3-reciprocal: {keep: 1/70, server_learning_rate: 0.7, server_momentum: 0.6}
    schemes.digital-rotated: {keep: 1/70, server_learning_rate: 0.7, participants: 30, server_momentum: 0.6, bits: 1, at_once: 16, sharing: turns}
  3,000 on 16 antennas:
    group_overrides: {devices: 1000, samples_per_device: 5}
    network: {aps: 4, ap_antennas: 4}
    schemes: [error-free, level3-reciprocal, digital-rotated]
    schemes.level3-reciprocal: {keep: 1/100, server_learning_rate: 2.0, strongest_share: 0.9, server_momentum: 0.3}
    schemes.digital-rotated: {keep: 1/70, server_learning_rate: 0.35, participants: 30, strongest_share: 0.7, server_momentum: 0.6, bits: 1, at_once: 16, sharing: turns, rotate: true}
  30 devices:
    group_overrides: {devices: 10, samples_per_device: 500}
    network: {aps: 64, ap_antennas: 4}
    schemes: [error-free, level3-crowd, level3-balanced, digital-rotated]
    schemes.level3-crowd: {keep: 1/140, server_momentum: 0.3}
    schemes.level3-balanced: {keep: 1/200, server_learning_rate: 0.7, server_momentum: 0.6}
    schemes.digital-rotated: {keep: 1/100, server_momentum: 0.6, bits: 1, pilots: orthogonal, rotate: true}
  300 devices:
    group_overrides: {devices: 100, samples_per_device: 50}
    network: {aps: 64, ap_antennas: 4}
    schemes: [error-free, level3-reciprocal, level3-crowd, digital-rotated]
    schemes.level3-reciprocal: {keep: 1/140, server_learning_rate: 0.5, server_momentum: 0.6, power_limit: peak}
    schemes.level3-crowd: {keep: 1/140, server_momentum: 0.3}
    schemes.digital-rotated: {keep: 1/140, server_learning_rate: 0.35, participants: 40, server_momentum: 0.6, bits: 1}
  3,000 devices:
    group_overrides: {devices: 1000, samples_per_device: 5}
    network: {aps: 64, ap_antennas: 4}
    schemes: [error-free, level3-reciprocal, level3-crowd, digital-rotated]
    schemes.level3-reciprocal: {keep: 1/140, server_learning_rate: 1.4, strongest_share: 0.9, server_momentum: 0.3}
    schemes.level3-crowd: {keep: 1/70, server_learning_rate: 1.4, server_momentum: 0.6}
    schemes.digital-rotated: {keep: 1/70, server_learning_rate: 0.35, participants: 30, server_momentum: 0.6, bits: 1, pilots: orthogonal}
