# The alternating optimisation in the first round. `reproduce` records every iteration.
trials: 20
rounds: 1
schemes: [level3, cellular]
groups:
  fashion: {task: fashion-mnist}
  digits: {task: mnist}
  letters: {task: emnist-letters}
sweep:
  network.distribution_mode: [1, 2]
