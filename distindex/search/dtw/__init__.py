"""Search under dynamic time warping (DTW), among whole series and among the windows of signals."""
