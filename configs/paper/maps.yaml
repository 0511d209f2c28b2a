# Maps of the two device distribution modes: 3 groups, 18 devices.
rounds: 1
schemes: [level3]
groups:
  Group 1: {task: fashion-mnist, devices: 6}
  Group 2: {task: mnist, devices: 6}
  Group 3: {task: emnist-letters, devices: 6}
sweep:
  network.distribution_mode: [1, 2]
