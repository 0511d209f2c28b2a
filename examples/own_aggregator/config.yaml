# Four of 20 devices attack. The geometric median and the median of subgroups take the same air time.
trials: 3
rounds: 50
evaluate_every: 5
final_evaluations: 2
network: {aps: 16}
schemes:
  - {name: average, base: level3-balanced}
  - {name: geometric median of 4 sums, base: level3-balanced, aggregator: "median.py:geometric_median"}
  - {name: 4 subgroups, base: level3-balanced, subgroups: 4, robust: geometric-median}
  - {name: geometric median of 10 sums, base: level3-balanced, aggregator: "median.py:geometric_median", options: {sums: 10}}
  - {name: 10 subgroups, base: level3-balanced, subgroups: 10, robust: geometric-median}
groups:
  digits: {task: digits, devices: 20, learning_rate: 0.5, attack: "median.py:ten_times_flipped"}
cases:
  no attackers: {schemes: [average]}
  4 attackers: {groups.digits.attackers: 4}
