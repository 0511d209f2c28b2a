"""Where channels come from: geometry, propagation and fading."""
