"""The statements about a lump sum in a market with regimes or scenarios."""
