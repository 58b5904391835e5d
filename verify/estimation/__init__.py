"""What estimation error costs: a policy audited in markets redrawn from the estimates."""
