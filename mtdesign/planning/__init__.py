"""Power calculations and simulation, before an experiment is run."""
