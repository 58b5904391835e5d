"""What the processes of one job share: work, errors and progress."""
