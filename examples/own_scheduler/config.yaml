# Each device may spend 1 mJ in a round on average, and one training costs the median device 2.7 mJ.
rounds: 100
evaluate_every: 5
record_devices: true
network: {aps: 16}
schemes:
  - {name: everyone, base: level3-balanced, deadline_seconds: 0.003, late: stale}
  - {name: lyapunov, base: level3-balanced, deadline_seconds: 0.003, late: stale, scheduler: "lyapunov.py:lyapunov",
     options: {budget_joules: 1e-3, watts: 1.0}}
groups:
  digits:
    task: digits
    learning_rate: 0.3
    compute: {seconds_per_sample: 2e-5, spread: 0.5, watts: 1.0}
