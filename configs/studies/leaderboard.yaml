# The field's baselines beside the paper's and our own schemes, at their best of studies/baseline-settings.
trials: 3
rounds: 200
evaluate_every: 5
final_evaluations: 10
schemes:
  - error-free
  - {name: level3, solver: quasi-newton}
  - level3-balanced
  - {name: balanced 1/10, base: level3-balanced, keep: 1/10}
  - {name: packed 1/10, base: level3-balanced, keep: 1/10, packing: complex, real_part: false}
  - {name: truncated-inversion, cutoff: 0.05}
  - uniform-forcing
  - {name: one-bit, step_size: 0.003}
  - blind
  - {name: digital, bits: 2}
  - {name: digital 1/10, base: digital, bits: 4, keep: 1/10}
  - {name: digital 1/10 in turns, base: digital, bits: 4, keep: 1/10, sharing: turns}
groups:
  fashion: {task: fashion-mnist}
  digits: {task: mnist}
  letters: {task: emnist-letters}
group_overrides: {learning_rate: 0.2}
cases:
  cell-free, IID: {scheme_overrides: {bits: 1, step_size: 0.001}}
  cell-free, shards: {group_overrides: &shards {partition: shards}, scheme_overrides: {step_size: 0.001}}
  one cell, IID: {network: &cell {aps: 1, ap_antennas: 64}, scheme_overrides: {bits: 1}}
  one cell, shards: {network: *cell, group_overrides: *shards}
  one cell, shards, own pilots: {network: *cell, group_overrides: *shards, radio: {pilots: orthogonal}}
  cell-free, shards, -20 dBm: {group_overrides: *shards, radio: {max_power_dbm: -20}, scheme_overrides: {cutoff: 0.2}}
