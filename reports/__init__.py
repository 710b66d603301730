"""Results in; plots, self-contained HTML and plain words out. Nothing here reads or writes a user's files."""
