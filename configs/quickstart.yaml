# The paper's radio network with three small tasks from scikit-learn: no download, under a minute.
trials: 3
rounds: 40
evaluate_every: 2
schemes: [error-free, level3, cellular, level3-balanced]
scheme_overrides: {solver: quasi-newton}
network: {aps: 64, ap_antennas: 4, cells: 4, bs_antennas: 64, distribution_mode: 2}
radio: {max_power_dbm: 20, pilot_power_dbm: 20, noise_dbm: -96}
groups:
  digits: {task: digits, devices: 10, learning_rate: 0.5}
  wine: {task: wine, devices: 10, learning_rate: 0.1}
  cancer: {task: breast-cancer, devices: 10, learning_rate: 0.1}
