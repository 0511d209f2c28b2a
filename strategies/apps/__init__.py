"""What only users' own Flower apps need. A run of built-in tasks imports none of it."""
