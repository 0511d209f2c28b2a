"""The ServerApp and the ClientApp."""
