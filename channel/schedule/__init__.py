"""The stage `schedule`: who trains and sends, and with what weight."""
