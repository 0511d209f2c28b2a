# Final accuracy against data power, on the paper's three tasks in mode 2. Pilots stay at 20 dBm.
trials: 5
rounds: 500
schemes: [error-free, level3, level3-plus, cellular-plus]
scheme_overrides: {solver: quasi-newton}
groups:
  fashion: {task: fashion-mnist}
  digits: {task: mnist}
  letters: {task: emnist-letters}
sweep:
  radio.max_power_dbm: [-40, -20, 0, 20]
