# The two functions of design.py against Level 3.
trials: 2
rounds: 20
evaluate_every: 2
schemes:
  - {name: level3, solver: quasi-newton}
  - {name: my power control, solver: "design.py:fractional_power"}
  - {name: my combiner, combiner: "design.py:regularised"}
groups:
  digits: {task: digits, learning_rate: 0.5}
  wine: {task: wine, learning_rate: 0.1}
