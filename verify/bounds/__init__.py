"""From samples to bounds, and the checks that every bound rests on."""
