"""From a model to symbols, and from their sum back to a model."""
