"""Over-the-air aggregation for Flower: uploads, the shared uplink, the strategy and the client mod."""
