# What 3,000 devices lose by reporting nothing, with and without dropouts that the server is not told of.
extends: paper/tasks
trials: 3
rounds: 120
evaluate_every: 4
final_evaluations: 5
save_models: false
network: {propagation: {shadowing_method: field}}
radio: {block_symbols: 200, max_power_dbm: 0, pilot_power_dbm: 0}
group_overrides:
  {devices: 1000, samples_per_device: 5, partition: shards, shards_per_device: 1,
   learning_rate: 0.1, learning_rate_decay: 0.995}
schemes:
  - error-free
  - {name: 'error-free, keep 1/200', base: error-free, payload: update, keep: 1/200}
  - {name: free reports, base: level3-crowd, keep: 1/200, packing: complex}
  - {name: no reports, base: level3-crowd, keep: 1/200, packing: complex, side_channel: none}
  # Here the access points send the pilot, and share its 20 dBm.
  - {name: 'no reports, reciprocal', base: level3-reciprocal, keep: 1/200, packing: complex, side_channel: none, pilot_power_dbm: 20}
sweep: {group_overrides.dropout: [0, 0.3]}
