"""Reading users' text, YAML and tables, and writing files atomically."""
