"""From what a receiver knows to transmit coefficients b and combiners v."""
