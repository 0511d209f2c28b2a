# The headline schemes when each device holds only a few classes.
trials: 5
rounds: 500
schemes:
  - error-free
  - {name: level3 at 20 dBm, base: level3, solver: quasi-newton}
  - {name: level3-plus at -20 dBm, base: level3-plus, max_power_dbm: -20}
  - {name: cellular-plus at 20 dBm, base: cellular-plus}
groups:
  fashion: {task: fashion-mnist}
  digits: {task: mnist}
  letters: {task: emnist-letters}
group_overrides: {dirichlet_alpha: 0.1, shards_per_device: 2}
sweep:
  group_overrides.partition: [dirichlet, shards]
