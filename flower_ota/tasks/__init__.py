"""What groups learn: data, models and local training."""
