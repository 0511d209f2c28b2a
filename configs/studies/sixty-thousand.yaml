# Two groups of 30,000 devices share the paper's network. Each holds two images, and sends 1/200 of its update.
#
# The references need no crowd: with one full-batch step a round, the exact average does not depend on how the
# 60,000 images of a task are divided among its devices.
trials: 3
rounds: 200
evaluate_every: 5
final_evaluations: 5
save_models: false
groups:
  fashion: {task: fashion-mnist}
  digits: {task: mnist}
group_overrides: {devices: 30000, samples_per_device: 2, learning_rate: 0.2, learning_rate_decay: 0.995}
schemes:
  - error-free
  - {name: 'error-free, keep 1/200', base: error-free, payload: update, keep: 1/200}
  - {name: over the air, base: level3-crowd, keep: 1/200}
cases:
  crowd:
    schemes: [over the air]
    network: {propagation: {shadowing_method: field}}
  references:
    schemes: [error-free, 'error-free, keep 1/200']
    group_overrides: {devices: 30, samples_per_device: 2000}
