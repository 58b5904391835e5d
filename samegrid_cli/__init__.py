"""The commands and the studies: wiring, no mathematics. Nothing here is a public Python API."""
