"""The public result classes, which connect inference to reporting."""
