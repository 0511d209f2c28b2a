"""A Lyapunov scheduler that keeps each device's mean energy within a budget.

Each device has a virtual queue, which grows by what the device spends and shrinks by its budget in every
round. A device is chosen if the value of its update outweighs its queue times its cost. That is the
drift-plus-penalty rule, and it keeps the queues bounded.

    flower-ota run examples/own_scheduler/config.yaml --out results/lyapunov
    flower-ota plot results/lyapunov --x round --y own_mean_queue
"""

import numpy as np


def lyapunov(context, budget_joules=1e-3, value=10.0, watts=1.0, radiated_joules=3e-5):
    """Choose the devices that can afford to train. Energies are counted in budgets for one round."""
    cost = (watts * context.compute_seconds + radiated_joules) / budget_joules
    spent = (context.last_compute_joules + context.last_energy_joules) / budget_joules

    # A queue never exceeds value/cost + cost. One that starts there cannot end higher, so the budget holds
    # over the whole run, and not only in the limit.
    queue = context.memory.get("queue", value / cost + cost)
    queue = np.maximum(queue + spent - 1, 0) if context.server_round > 1 else queue
    context.memory["queue"] = queue
    context.record("mean_queue", queue.mean())
    context.record("longest_queue", queue.max())

    # `context.devices` leaves out those that are still training, and will send a stale update.
    gain = (value - queue * cost)[context.devices]
    by_gain = context.devices[np.argsort(-gain)]
    return by_gain[: min(context.participants, np.sum(gain > 0))]
