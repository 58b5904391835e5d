"""What a job needs before it starts: its settings, its size, its folder and its W&B run."""
