"""From a pair design to Sums."""
