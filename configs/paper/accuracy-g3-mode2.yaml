# Test accuracy against rounds: three groups, device distribution mode 2.
trials: 10
rounds: 500
evaluate_every: 10
schemes: [error-free, level1, level3, cellular]
network: {aps: 64, ap_antennas: 4, cells: 4, bs_antennas: 64, distribution_mode: 2}
radio: {max_power_dbm: 20, pilot_power_dbm: 20, noise_dbm: -96}
groups:
  fashion: {task: fashion-mnist, devices: 10, samples_per_device: 500, learning_rate: 0.005}
  digits: {task: mnist, devices: 10, samples_per_device: 500, learning_rate: 0.005}
  letters: {task: emnist-letters, devices: 10, samples_per_device: 500, learning_rate: 0.005}
