# Two tasks from tasks.py beside a built-in one. Their models have 3,490, 11 and 1,023 trainable parameters.
rounds: 30
evaluate_every: 5
schemes: [error-free, level3-plus]
groups:
  cnn: {task: "tasks.py:cnn", devices: 5, learning_rate: 0.2}
  diabetes: {task: "tasks.py:regression", devices: 5, learning_rate: 0.1}
  wine: {task: wine, devices: 5, learning_rate: 0.1}
