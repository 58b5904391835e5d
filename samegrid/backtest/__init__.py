"""Walk forward through a history: refit on the past only, then trade with drift and costs."""
