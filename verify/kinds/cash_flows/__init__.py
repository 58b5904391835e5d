"""The statements of a certificate with cash flows."""
