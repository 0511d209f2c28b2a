"""Reproducing the figures and tables of arXiv:2501.17874, and checking the paper's claims against them.

Each result has a module that returns a `Part` of the report, and run.py puts the parts together. A *mode* is
the paper's device distribution mode: in mode 1 each group's devices lie in its own cell, and in mode 2 they
lie anywhere. A *drop* is one random placement of the devices, which is one trial. TCO is the paper's transmit
coefficient optimisation.
"""
