"""A user's scheduler by channel and update norm, whose results are pinned."""

import numpy as np


def channel_and_norm(context, patience=0.5):
    """Rank by ‖ĥ‖·ν, with a bonus that grows for each round that a device has waited."""
    strength = np.linalg.norm(context.h_hat, axis=(1, 2))
    waited = context.server_round - context.memory.get("last_round", np.zeros(len(strength)))
    score = strength * context.last_std * np.exp(patience * waited)
    score[np.isnan(score)] = np.inf  # a device that has never sent has no ν yet
    chosen = context.devices[np.argsort(-score[context.devices], kind="stable")][: context.participants]
    waited[chosen] = 0
    context.memory["last_round"] = context.server_round - waited
    return chosen
