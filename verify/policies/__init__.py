"""Loading a user's policy, and holding it to what a certificate assumes."""
