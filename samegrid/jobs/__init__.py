"""What the processes of one job share: work, errors and progress."""

ON_EVERY_RANK = "Raised on every rank."
"""The note on an error that the ranks have shared, so that one of them reports it."""
LABEL_VARIABLE = "SAMEGRID_LABEL"
"""Names a job that shares its terminal with others, and so prints lines and no bars."""
