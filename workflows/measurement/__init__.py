"""`measure`, and the stepped sine that `identify` shares with it."""
