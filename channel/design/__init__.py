"""The design of transmit coefficients b and receive combiners v from what a receiver knows.

Start with `problem.py`, which defines a design's input and output, and `choose.py`, which turns one into the
other. `pieces.py` has the tables of solvers and combiners.

The notation and the equations' numbers are those of arXiv:2501.17874, with these additions:

- A site is an access point (AP) or a base station. There are K devices, G groups, L sites with N antennas
  each, and B coherence blocks.
- The target t_k = γ_k ν_k is the gain with which device k's symbols should reach its group's estimate. The
  vector t_g has the targets of group g's devices, and zeros for all other devices.
- S is the K × K correlation matrix of the devices' symbols. The paper assumes S = I.
- A = Σ_k |b_k|² C_k + δ² I is the covariance of the disturbance, which is the noise plus all that arrives
  through the estimation errors. It also includes any interference from outside the network.
- `serves`, (G, L), marks the sites whose signals each group's combiner may use.
- With `real_part`, the design minimises the error of Re(vᴴy), since model parameters are real. The paper
  counts the imaginary error too.

Powers are in mW, b is in √mW, and channels are ratios of amplitudes. A target has the unit of the model's
parameters, and an MSE has the square of that unit.
"""
