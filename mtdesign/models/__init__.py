"""The four model classes, which choose how an experiment is analysed."""
