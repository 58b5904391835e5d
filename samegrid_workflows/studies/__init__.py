"""The studies. A reference solution is consulted only after a certificate is fixed."""
