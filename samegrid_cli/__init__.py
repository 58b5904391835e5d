"""The commands, which parse, launch and print. Nothing here is a public Python API."""
