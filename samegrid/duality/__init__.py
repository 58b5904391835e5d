"""The deflator's factors, and the books that a path keeps."""
