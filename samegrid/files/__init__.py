"""Text, YAML and tables as people save them, and files that are whole or absent."""
