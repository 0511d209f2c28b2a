# The cellular network with two label shards a device, and data at 0 dBm.
trials: 5
rounds: 500
schemes: [error-free, cellular-balanced]
radio: {max_power_dbm: 0}
groups:
  fashion: {task: fashion-mnist}
  digits: {task: mnist}
  letters: {task: emnist-letters}
group_overrides: {partition: shards}
