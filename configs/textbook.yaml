# Ten devices on an AWGN channel at 10 dB.
rounds: 50
schemes: [error-free, uniform-forcing]
channel: {model: awgn}
radio: {snr_db: 10}
groups: {digits: {task: digits, devices: 10, learning_rate: 0.5}}
