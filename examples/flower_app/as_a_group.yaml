# The app in this folder, unchanged, as one of two groups.
rounds: 15
evaluate_every: 5
schemes: [error-free, level3-plus]
groups:
  app:
    client_app: digits_app/client_app.py:app
    model: digits_app/task.py:Net
    app_config: {batch-size: 16}
    devices: 4
    learning_rate: 0.1
  wine: {task: wine, devices: 4, learning_rate: 0.1}
