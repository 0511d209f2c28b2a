"""Scheduling: which devices train and send in a round."""
