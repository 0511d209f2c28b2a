"""The engines, which decide where an experiment's jobs and their devices run.

local.py runs them on this machine and ray_cluster.py on a Ray cluster, and both call the devices directly.
flower.py runs them under Flower. There a *SuperLink* is the central service that starts the ServerApp and
relays its messages, and a *SuperNode*, or node, runs the ClientApp for some of the devices.
"""
