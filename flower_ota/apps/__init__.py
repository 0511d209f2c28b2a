"""flower-ota's own ServerApp and ClientApp, which run an experiment under Flower.

The ServerApp (server.py) runs the jobs and simulates the channel. The ClientApp (client.py) runs on each
*node*, which is a Flower SuperNode, and trains the simulated *devices* that the node hosts. A node usually
hosts many devices. Users' own Flower apps are a separate matter, for which see flower_ota/hosting/.
"""
