# Digital AirComp against the analogue and the digital uplink, to be compared after 1 ms of air time.
#
# The settings are the best that `tools/tune.py --air-ms 1 --trials 1` has found on seed 1, with the phone's impairments.
# Every scheme pays for its reports or does without them. tools/equal_air_time.py makes the table.
extends: paper/tasks
trials: 5
rounds: 60
evaluate_every: 3
save_models: false
schemes:
  - error-free
  - {name: level3-balanced, side_channel: none, packing: complex, real_part: false, rotate: true}
  - {name: truncated-inversion, side_channel: none, packing: complex, rotate: true}
  - {name: sumcomp, side_channel: digital}
  - fsk-vote
  - {name: digital-rotated, side_channel: digital}
radio: {ofdm: {}}
group_overrides: {partition: shards, learning_rate: 0.2, learning_rate_decay: 0.995}
cases:
  -10 dB: &low
    radio: {received_snr_db: -10}
    schemes: [error-free, level3-balanced, sumcomp, fsk-vote, digital-rotated]
    schemes.level3-balanced: {keep: 1/20, server_learning_rate: 0.7, server_momentum: 0.6, pilots: orthogonal, side_channel: digital}
    schemes.sumcomp: {keep: 1/40, server_learning_rate: 0.5, participants: 7, strongest_share: 0.7, server_momentum: 0.3, levels: 16}
    schemes.fsk-vote: {keep: 1/200, server_learning_rate: 0.35, step_size: 0.002}
    schemes.digital-rotated: {keep: 1/140, server_learning_rate: 0.5, participants: 5, strongest_share: 0.35, server_momentum: 0.3, bits: 1, pilots: orthogonal, rotate: true}
  -10 dB phone:
    <<: *low
    radio: {received_snr_db: -10, timing_error_ns: 400, frequency_error_hz: 200, speed_kmh: 30}
    channel: {delay_profile: tdl-c, delay_spread_ns: 300}
  5 dB: &middle
    radio: {received_snr_db: 5}
    schemes: [error-free, level3-balanced, sumcomp, fsk-vote, digital-rotated]
    schemes.level3-balanced: {keep: 1/100, server_learning_rate: 0.7, server_momentum: 0.3}
    schemes.sumcomp: {keep: 1/70, server_learning_rate: 0.7, server_momentum: 0.3, levels: 64}
    schemes.fsk-vote: {keep: 1/200, server_learning_rate: 0.35, strongest_share: 0.9, server_momentum: 0.3, step_size: 0.002}
    schemes.digital-rotated: {keep: 1/40, server_momentum: 0.6, bits: 1, pilots: orthogonal, rotate: true}
  5 dB phone:
    <<: *middle
    radio: {received_snr_db: 5, timing_error_ns: 400, frequency_error_hz: 200, speed_kmh: 30}
    channel: {delay_profile: tdl-c, delay_spread_ns: 300}
  20 dB: &high
    radio: {received_snr_db: 20}
    schemes: [error-free, level3-balanced, sumcomp, fsk-vote, digital-rotated]
    schemes.level3-balanced: {keep: 1/70, server_learning_rate: 0.7, server_momentum: 0.6}
    schemes.sumcomp: {keep: 1/70, server_learning_rate: 0.7, server_momentum: 0.3, levels: 256}
    schemes.fsk-vote: {keep: 1/70, server_learning_rate: 1.4, server_momentum: 0.3, step_size: 0.001, rotate: true}
    schemes.digital-rotated: {keep: 1/20, server_learning_rate: 1.4, server_momentum: 0.6, bits: 1, pilots: orthogonal, rotate: true}
  20 dB phone:
    <<: *high
    radio: {received_snr_db: 20, timing_error_ns: 400, frequency_error_hz: 200, speed_kmh: 30}
    channel: {delay_profile: tdl-c, delay_spread_ns: 300}
  one antenna: &one
    groups: {digits: {task: mnist, devices: 100, samples_per_device: 50}}
    radio: {snr_db: 10, timing_error_ns: 400, frequency_error_hz: 200, speed_kmh: 30}
    channel: {model: iid, delay_profile: tdl-c, delay_spread_ns: 300}
    schemes: [error-free, truncated-inversion, sumcomp, fsk-vote, digital-rotated]
    schemes.truncated-inversion: {keep: 1/100, server_learning_rate: 0.25, participants: 40, strongest_share: 0.9, server_momentum: 0.6, power_limit: average}
    schemes.sumcomp: {keep: 1/40, server_learning_rate: 0.35, participants: 20, server_momentum: 0.6, levels: 4}
    schemes.fsk-vote: {keep: 1/70, server_learning_rate: 0.5, server_momentum: 0.3, step_size: 0.002, rotate: true}
    schemes.digital-rotated: {keep: 1/70, server_learning_rate: 0.25, participants: 5, server_momentum: 0.3, bits: 1, at_once: 2, rotate: true}
  one antenna with random phases:
    <<: *one
    radio: {snr_db: 10, timing_error_ns: 400, frequency_error_hz: 200, speed_kmh: 30, phase_error_deg: 180}
    schemes.truncated-inversion: {keep: 1/100, server_learning_rate: 0.18, participants: 30, strongest_share: 0.9, power_limit: average}
    schemes.sumcomp: {keep: 1/100, server_learning_rate: 0.35, participants: 10, levels: 4}
