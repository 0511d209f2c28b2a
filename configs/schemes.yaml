# The scheme presets. Each lists the keys in which it differs from Level 3 as the paper defines it.

# arXiv:2501.17874, to the letter
error-free: {receiver: error-free}
level1: {receiver: level1}
level2: {receiver: level2}
level3: {receiver: level3}
cellular: {receiver: cellular}
level3-no-tco: {receiver: level3, solver: full-power}
cellular-no-tco: {receiver: cellular, solver: full-power}

# Beyond the paper
level3-unbiased: {receiver: level3, unbiased: true}
level3-balanced: &balanced
  {receiver: level3, solver: quasi-newton, payload: update, real_part: true,
   unbiased: true, gain_feedback: 0.3, objective: relative}
level2-balanced: {<<: *balanced, receiver: level2}
cellular-balanced: {<<: *balanced, receiver: cellular}
level3-crowd:
  {receiver: level3, solver: statistical, payload: update, rotate: true, pilots: group,
   unbiased: true, gain_feedback: 0.05}
level3-reciprocal:
  {receiver: level3, solver: truncated-inversion, csi: reciprocity, power_limit: average, payload: update,
   rotate: true}
level2-plus: {receiver: level2, solver: quasi-newton, payload: update, symbols: correlated, real_part: true}
level3-plus: {receiver: level3, solver: quasi-newton, payload: update, symbols: correlated, real_part: true}
cellular-plus: {receiver: cellular, solver: quasi-newton, payload: update, symbols: correlated, real_part: true}

# Baselines and bounds
level1-lsfd: {receiver: level1, combiner: lsfd}
maximum-ratio: {receiver: level3, combiner: maximum-ratio, solver: full-power}
user-centric: {receiver: level3, cluster_size: 2}
zero-forcing: {receiver: level3, combiner: zero-forcing, solver: channel-inversion}
level3-perfect-csi: {receiver: level3, csi: perfect}

# The field's baselines
truncated-inversion: {solver: truncated-inversion, payload: update, sharing: turns}
uniform-forcing: {solver: uniform-forcing, payload: update, sharing: turns}
one-bit: {solver: truncated-inversion, payload: sign, packing: complex, sharing: turns}
blind: {solver: blind, payload: update, sharing: turns}
digital: {access: mmse, payload: update}
digital-rotated: {access: mmse, payload: update, quantiser: rotated, bits: 2}

# Digital over-the-air computation
sumcomp: {modulation: qam, solver: quasi-newton, payload: update, rotate: true, unbiased: true}
fsk-vote: {modulation: fsk, payload: sign, sharing: turns, side_channel: none}
