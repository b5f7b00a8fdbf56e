"""The mathematics: estimators, anchors, metrics and updates."""
