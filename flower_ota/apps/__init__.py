"""The ServerApp and ClientApp, and running them through Flower."""
