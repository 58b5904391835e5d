"""Training a lifetime's network: Newton's method on the Euler equation, along paths."""
