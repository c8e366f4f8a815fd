"""From the command line to checked settings. Nothing here imports torch."""
