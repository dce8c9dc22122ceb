"""The predictor, the corrector, and the tracker built from them."""
