# How much of each impairment the paper's Level 3 and our scheme can bear on the OFDM grid, one at a time.
#
# Each scheme is run on the values around its own limit. tools/plot_synchronisation.py draws the results.
extends: paper/tasks
trials: 3
rounds: 100
evaluate_every: 4
final_evaluations: 5
save_models: false
schemes:
  - error-free
  - level3-no-tco
  - {name: balanced, base: level3-balanced, solver: full-power, keep: 1/10, rotate: true}
  - {name: balanced complex, base: level3-balanced, solver: full-power, keep: 1/10, rotate: true, real_part: false, packing: complex}
radio: {ofdm: {}}
group_overrides: {partition: shards, learning_rate: 0.2, learning_rate_decay: 0.995}
cases:
  none: {}
  phone:
    radio: {timing_error_ns: 400, frequency_error_hz: 200, speed_kmh: 30}
    channel: {delay_profile: tdl-c, delay_spread_ns: 300}
    schemes: &paper [level3-no-tco]
  timing 200: {radio: {timing_error_ns: 200}, schemes: *paper}
  timing 400: {radio: {timing_error_ns: 400}, schemes: *paper}
  timing 800: {radio: {timing_error_ns: 800}, schemes: *paper}
  timing 1600: {radio: {timing_error_ns: 1600}, schemes: &ours [balanced, balanced complex]}
  timing 3200: {radio: {timing_error_ns: 3200}, schemes: *ours}
  timing 6400: {radio: {timing_error_ns: 6400}, schemes: *ours}
  frequency 50: {radio: {frequency_error_hz: 50}, schemes: *paper}
  frequency 100: {radio: {frequency_error_hz: 100}, schemes: *paper}
  frequency 200: {radio: {frequency_error_hz: 200}, schemes: *paper}
  frequency 400: {radio: {frequency_error_hz: 400}, schemes: *ours}
  frequency 800: {radio: {frequency_error_hz: 800}, schemes: *ours}
  frequency 1600: {radio: {frequency_error_hz: 1600}, schemes: *ours}
  spread 125: {channel: {delay_profile: tdl-c, delay_spread_ns: 125}, schemes: *paper}
  spread 250: {channel: {delay_profile: tdl-c, delay_spread_ns: 250}, schemes: *paper}
  spread 500: {channel: {delay_profile: tdl-c, delay_spread_ns: 500}, schemes: *paper}
  spread 1000: {channel: {delay_profile: tdl-c, delay_spread_ns: 1000}, schemes: *ours}
  spread 2000: {channel: {delay_profile: tdl-c, delay_spread_ns: 2000}, schemes: *ours}
  spread 4000: {channel: {delay_profile: tdl-c, delay_spread_ns: 4000}, schemes: *ours}
  speed 25: {radio: {speed_kmh: 25}, schemes: *paper}
  speed 50: {radio: {speed_kmh: 50}, schemes: *paper}
  speed 100: {radio: {speed_kmh: 100}, schemes: *paper}
  speed 200: {radio: {speed_kmh: 200}, schemes: *ours}
  speed 400: {radio: {speed_kmh: 400}, schemes: *ours}
  speed 800: {radio: {speed_kmh: 800}, schemes: *ours}
