rounds: 30
evaluate_every: 2
network: {aps: 16}
schemes:
  - error-free
  - {name: random, base: level3-balanced, participants: 3}
  - {name: mine, base: level3-balanced, participants: 3, scheduler: "scheduler.py:channel_and_norm"}
sweep:
  schemes.mine.options.patience: [0, 1]
groups:
  digits: {task: digits, learning_rate: 0.5, partition: shards}
