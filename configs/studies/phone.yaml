# Learning on the OFDM grid with all of a phone's impairments at once, with 30 and with 3,000 devices.
#
# The first case also has our scheme without the rotation and the gain feedback, and the paper's Level 3 with updates.
extends: paper/tasks
trials: 3
rounds: 100
evaluate_every: 4
final_evaluations: 5
save_models: false
schemes:
  - error-free
  - {name: balanced, base: level3-balanced, solver: full-power, keep: 1/10, rotate: true}
  - {name: balanced complex, base: level3-balanced, solver: full-power, keep: 1/10, rotate: true, real_part: false, packing: complex}
  - {name: no rotation or feedback, base: level3-balanced, solver: full-power, keep: 1/10, gain_feedback: 0}
  - {name: crowd, base: level3-crowd, keep: 1/10}
  - {name: crowd complex, base: level3-crowd, keep: 1/10, packing: complex}
  - {name: level3 with updates, base: level3-no-tco, payload: update, keep: 1/10}
network: {propagation: {shadowing_method: field}}
radio: {max_power_dbm: 0, pilot_power_dbm: 0, ofdm: {}, timing_error_ns: 400, frequency_error_hz: 200, speed_kmh: 30}
channel: {delay_profile: tdl-c, delay_spread_ns: 300}
group_overrides: {partition: shards, learning_rate: 0.2, learning_rate_decay: 0.995}
cases:
  30 devices:
    schemes: [error-free, balanced, balanced complex, no rotation or feedback, level3 with updates]
  30 synchronised:
    radio: {timing_error_ns: 0, frequency_error_hz: 0}
    schemes: [error-free, balanced, balanced complex]
  30 in short blocks:
    radio: {ofdm: {block_length: 7}}
    schemes: [error-free, balanced, balanced complex]
  30 at a constant rate:
    group_overrides: {learning_rate_decay: 1}
    schemes: [error-free, balanced]
  3,000 devices:
    group_overrides: {devices: 1000, samples_per_device: 5, shards_per_device: 1}
    schemes: [error-free, crowd, crowd complex]
