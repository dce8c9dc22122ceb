"""The smoother on the host: which tracks there are, and where each starts and ends."""
