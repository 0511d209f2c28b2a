# First-round MSE against maximum power: three groups, device distribution mode 1.
trials: 40
rounds: 1
save_models: false
schemes: [level1, level3, level3-no-tco, cellular, cellular-no-tco]
network: {aps: 64, ap_antennas: 4, cells: 4, bs_antennas: 64, distribution_mode: 1}
radio: {max_power_dbm: 20, pilot_power_dbm: 20, noise_dbm: -96}
groups:
  fashion: {task: fashion-mnist, devices: 10, samples_per_device: 500, learning_rate: 0.005}
  digits: {task: mnist, devices: 10, samples_per_device: 500, learning_rate: 0.005}
  letters: {task: emnist-letters, devices: 10, samples_per_device: 500, learning_rate: 0.005}
sweep:
  radio.max_power_dbm: [-20, -10, 0, 10, 20, 30, 40]
