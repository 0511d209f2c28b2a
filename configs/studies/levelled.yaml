# Two label shards a device at 40 times the paper's learning rate, until error-free has levelled off.
trials: 5
rounds: 500
final_evaluations: 10
schemes: [error-free, level3-balanced]
radio: {max_power_dbm: -20}
groups:
  fashion: {task: fashion-mnist}
  digits: {task: mnist}
  letters: {task: emnist-letters}
group_overrides: {partition: shards, learning_rate: 0.2}
