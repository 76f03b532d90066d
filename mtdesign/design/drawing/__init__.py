"""From options and a baseline to blocks and arms."""
