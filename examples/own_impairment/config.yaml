rounds: 30
evaluate_every: 2
network: {aps: 16}
schemes: [error-free, level3-balanced]
radio:
  impairments: [{use: "amplifier.py:Rapp", backoff_db: 3}]
sweep:
  radio.impairments[0].backoff_db: [-6, 3, 12]
groups:
  digits: {task: digits, learning_rate: 0.5}
