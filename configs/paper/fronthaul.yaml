# One round in which every antenna's signal is formed. `reproduce` counts what each level passes.
rounds: 1
schemes: [level1, level2, level3]
radio: {transmission: per-antenna}
groups:
  fashion: {task: fashion-mnist}
  digits: {task: mnist}
  letters: {task: emnist-letters}
