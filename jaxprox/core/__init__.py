"""What every other layer stands on. Nothing here is public under this path."""
