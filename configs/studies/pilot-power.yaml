# The headline schemes with weaker pilots, and so worse channel estimates.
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
sweep:
  radio.pilot_power_dbm: [-20, 0]
