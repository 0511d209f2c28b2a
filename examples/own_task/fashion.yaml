# A convolutional network on Fashion-MNIST, with augmentation and momentum.
rounds: 30
evaluate_every: 3
schemes: [error-free, level3-balanced]
groups:
  fashion:
    task: fashion.py:task
    devices: 10
    local_steps: 20
    batch_size: 32
    learning_rate: 0.05
    learning_rate_decay: 0.97
    momentum: 0.9
    weight_decay: 5e-4
