# The field's baselines beside the paper's and our own schemes, from 30 to 3,000 devices of one label each.
# Each case has the settings that were found for it on seed 1, as docs/baselines.md describes.
extends: paper/tasks
trials: 3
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
group_overrides: {learning_rate: 0.1, learning_rate_decay: 0.995, partition: shards, shards_per_device: 1}
cases:
  30 devices:
    group_overrides: {devices: 10, samples_per_device: 500}
    schemes.level3-crowd: {keep: 1/200, participants: 10, pilots: group, packing: complex, rotate: true, max_power_dbm: 20, pilot_power_dbm: 20}
    schemes.digital-rotated: {keep: 1/200, participants: 10, bits: 2, pilots: orthogonal, rotate: true, max_power_dbm: 20, pilot_power_dbm: 20}
    schemes.level3-balanced: {keep: 1/200, participants: 10, pilots: shared, packing: complex, rotate: true, max_power_dbm: 20, pilot_power_dbm: 20, real_part: false}
    schemes.zero-forcing: {keep: 1/200, participants: 10, pilots: shared, packing: complex, rotate: true, max_power_dbm: 0, pilot_power_dbm: 0}
    schemes.uniform-forcing: {keep: 1/200, participants: 10, pilots: orthogonal, packing: complex, rotate: true, max_power_dbm: 20, pilot_power_dbm: 20}
    schemes.level3: {keep: 1/200, participants: 10, pilots: shared, packing: complex, rotate: false, max_power_dbm: 20, pilot_power_dbm: 20}
    schemes.truncated-inversion: {keep: 1/200, participants: 10, cutoff: 0.01, pilots: orthogonal, packing: complex, rotate: true, max_power_dbm: 20, pilot_power_dbm: 20}
    schemes.blind: {keep: 1/70, participants: 10, pilots: group, packing: complex, rotate: true, max_power_dbm: 20, pilot_power_dbm: 20}
    schemes.one-bit: {keep: 1/10, participants: 10, step_size: 0.003, cutoff: 0.05, pilots: orthogonal, packing: complex, rotate: true, max_power_dbm: 20, pilot_power_dbm: 20}
  300 devices:
    group_overrides: {devices: 100, samples_per_device: 50}
    schemes.level3-crowd: {keep: 1/200, participants: 100, pilots: group, packing: complex, rotate: false, max_power_dbm: 20, pilot_power_dbm: 20}
    schemes.digital-rotated: {keep: 1/70, participants: 40, bits: 1, pilots: orthogonal, rotate: false, max_power_dbm: 20, pilot_power_dbm: 20}
    schemes.level3-balanced: {keep: 1/70, participants: 50, pilots: shared, packing: complex, rotate: true, max_power_dbm: 0, pilot_power_dbm: 0, real_part: false}
    schemes.zero-forcing: {keep: 1/70, participants: 50, pilots: shared, packing: complex, rotate: false, max_power_dbm: 20, pilot_power_dbm: 20}
    schemes.uniform-forcing: {keep: 1/125, participants: 50, pilots: group, packing: complex, rotate: true, max_power_dbm: 20, pilot_power_dbm: 20}
    schemes.level3: {keep: 1/70, participants: 50, pilots: shared, packing: complex, rotate: true, max_power_dbm: 0, pilot_power_dbm: 0}
    schemes.truncated-inversion: {keep: 1/70, participants: 100, cutoff: 0.2, pilots: group, packing: complex, rotate: true, max_power_dbm: 20, pilot_power_dbm: 20}
    schemes.blind: {keep: 1/125, participants: 100, pilots: group, packing: complex, rotate: true, max_power_dbm: 20, pilot_power_dbm: 20}
    schemes.one-bit: {keep: 1/20, participants: 100, step_size: 0.003, cutoff: 0.2, pilots: group, packing: complex, rotate: true, max_power_dbm: 20, pilot_power_dbm: 20}
  3,000 devices:
    group_overrides: {devices: 1000, samples_per_device: 5}
    schemes.level3-crowd: {keep: 1/200, participants: 1000, pilots: group, packing: complex, rotate: true, max_power_dbm: 0, pilot_power_dbm: 0}
    schemes.digital-rotated: {keep: 1/70, participants: 40, bits: 1, pilots: orthogonal, rotate: true, max_power_dbm: 20, pilot_power_dbm: 20}
    schemes.level3-balanced: {keep: 1/40, participants: 50, pilots: shared, packing: complex, rotate: false, max_power_dbm: 20, pilot_power_dbm: 20, real_part: false}
    schemes.zero-forcing: {keep: 1/40, participants: 50, pilots: shared, packing: complex, rotate: false, max_power_dbm: 0, pilot_power_dbm: 0}
    schemes.uniform-forcing: {keep: 1/70, participants: 50, pilots: group, packing: complex, rotate: false, max_power_dbm: 0, pilot_power_dbm: 0}
    schemes.level3: {keep: 1/40, participants: 50, pilots: shared, packing: complex, rotate: true, max_power_dbm: 20, pilot_power_dbm: 20}
    schemes.truncated-inversion: {keep: 1/70, participants: 1000, cutoff: 0.01, pilots: group, packing: complex, rotate: true, max_power_dbm: 20, pilot_power_dbm: 20}
    schemes.blind: {keep: 1/125, participants: 300, pilots: group, packing: complex, rotate: false, max_power_dbm: 0, pilot_power_dbm: 0}
    schemes.one-bit: {keep: 1/10, participants: 100, step_size: 0.003, cutoff: 0.2, pilots: group, packing: complex, rotate: true, max_power_dbm: 0, pilot_power_dbm: 0}
  30 in one cell:
    group_overrides: {devices: 10, samples_per_device: 500}
    network: {aps: 1, ap_antennas: 64}
    schemes.level3-crowd: {keep: 1/70, participants: 10, pilots: orthogonal, packing: complex, rotate: true, max_power_dbm: 20, pilot_power_dbm: 20}
    schemes.digital-rotated: {keep: 1/200, participants: 10, bits: 1, pilots: orthogonal, rotate: false, max_power_dbm: 20, pilot_power_dbm: 20}
    schemes.level3-balanced: {keep: 1/125, participants: 10, pilots: orthogonal, packing: complex, rotate: true, max_power_dbm: 20, pilot_power_dbm: 20, real_part: false}
    schemes.zero-forcing: {keep: 1/20, participants: 10, pilots: orthogonal, packing: complex, rotate: false, max_power_dbm: 20, pilot_power_dbm: 20}
    schemes.uniform-forcing: {keep: 1/125, participants: 10, pilots: orthogonal, packing: complex, rotate: true, max_power_dbm: 20, pilot_power_dbm: 20}
    schemes.level3: {keep: 1/5, participants: 10, pilots: orthogonal, packing: complex, rotate: false, max_power_dbm: 20, pilot_power_dbm: 20}
    schemes.truncated-inversion: {keep: 1/5, participants: 10, cutoff: 0.2, pilots: orthogonal, packing: real, rotate: true, max_power_dbm: 20, pilot_power_dbm: 20}
    schemes.blind: {keep: 1/20, participants: 10, pilots: orthogonal, packing: complex, rotate: true, max_power_dbm: 20, pilot_power_dbm: 20}
    schemes.one-bit: {keep: 1/5, participants: 10, step_size: 0.003, cutoff: 0.2, pilots: orthogonal, packing: real, rotate: true, max_power_dbm: 20, pilot_power_dbm: 20}
