"""One job's training, which every engine shares: the server in server.py, and the devices in devices.py."""
