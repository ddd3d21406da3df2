"""The types that most floors share. Nothing here is public under this path."""
