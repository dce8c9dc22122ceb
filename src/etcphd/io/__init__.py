"""Files: scans, tracks, configurations and saved states."""
