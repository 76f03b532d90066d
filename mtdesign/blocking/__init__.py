"""From a baseline frame to blocks: by matching, from a pilot or by minimax."""
