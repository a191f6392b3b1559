"""Speed and memory, as ratios to a peer doing the same work in the same run."""
