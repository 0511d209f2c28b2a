# level3-balanced over blocks, line of sight, a ray-traced city, few fronthaul bits and speed.
# examples/sionna/trace.py makes the city's file; cases.munich.channel.path=FILE names another.
extends: paper/tasks
trials: 5
rounds: 200
final_evaluations: 5
schemes: [error-free, level2-balanced, level3-balanced]
radio: {max_power_dbm: -20}
group_overrides: {partition: shards, learning_rate: 0.2}
cases:
  one block: &level3 {schemes: [error-free, level3-balanced]}
  blocks: &blocks {<<: *level3, radio: {block_symbols: 200}, scheme_overrides: {solver: full-power}}
  rician: {<<: *blocks, channel: {model: rician}}
  munich:
    <<: *blocks
    channel: {model: file, path: ../../data/munich.npz, axes: [device, ap, antenna, snapshot]}
  1 bit: {radio: {fronthaul_bits: 1}}
  2 bits: {radio: {fronthaul_bits: 2}}
  3 bits: {radio: {fronthaul_bits: 3}}
  4 bits: {radio: {fronthaul_bits: 4}}
  30 km/h: {<<: *level3, radio: {speed_kmh: 30}}
  100 km/h: {<<: *level3, radio: {speed_kmh: 100}}
  150 km/h: {<<: *level3, radio: {speed_kmh: 150}}
  190 km/h: {<<: *level3, radio: {speed_kmh: 190}}
