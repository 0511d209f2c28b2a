# Theorem 1 on a least-squares task. `reproduce` computes χ and sets the learning rate to exactly 1/χ.
trials: 10
rounds: 30
evaluate_every: 1
schemes: [level1, level3, cellular]
groups:
  diabetes: {task: "flower_ota.reproduce.convex_task:task", devices: 10, learning_rate: 0.25}
