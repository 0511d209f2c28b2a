rounds: 30
evaluate_every: 2
network: {aps: 1, ap_antennas: 128, area_m: 100, propagation: {angular_spread_deg: 90}}
schemes:
  - error-free
  - name: energy detection
    payload: update
    sharing: turns
    encoding: energy.py:Votes
    solver: energy.py:even_energy
    detector: energy.py:energy
groups:
  digits: {task: digits, learning_rate: 0.5}
