"""The run folder, its checkpoints and the recipe that fills them."""
