"""The steps from a formula and a frame to an `Experiment`, starting in `build`."""
