"""The host's side: recordings, tracks, origins and the live tracker."""
