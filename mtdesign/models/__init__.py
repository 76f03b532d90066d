"""The four model classes: thin layers that choose how an experiment is analysed."""
