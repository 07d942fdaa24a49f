"""Search under dynamic time warping, among whole series and among the windows of signals."""
