"""Certificates from Python: the public call, and a result as text, tables and HTML."""
